"""HDF5 files: flat arrays as in D4RL, or the episodes that d3rlpy dumps."""

from pathlib import Path
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers import d3rlpy_datasets
from qmmr_torch.data.readers.flat import read_named
from qmmr_torch.data.readers.options import Options
from qmmr_torch.errors import InputError, import_extra


def read_hdf5(path: Path, options: Options) -> Episodes:
    """Read the datasets that have a role. A group is read as a dict, so it can hold the parts of an observation."""
    h5py = import_extra("h5py", "hdf5", "Reading HDF5")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)  # which follows no link to another file

        def size(item: Any) -> int:
            if isinstance(item, h5py.Group):
                return sum(size(file[name]) for name in names if f"/{name}".rpartition("/")[0] == item.name)
            if item.external or item.is_virtual:
                raise InputError(f"{item.name} keeps its values in other files, which are not read. Store them here.")
            return item.nbytes

        def content(item: Any) -> Any:
            if isinstance(item, h5py.Group):
                return {key: content(item[key]) for key in item if f"{item.name}/{key}"[1:] in names}
            return item[()]

        def fetch(wanted: list[str]) -> dict[str, Any]:
            check_fits(sum(size(file[name]) for name in wanted))
            return {name: content(file[name]) for name in wanted}

        if {"columns", "num_episodes"} <= set(names):
            return d3rlpy_datasets.read_dump(fetch(names), options)
        shapes = {name: getattr(file[name], "shape", None) for name in names}
        return read_named(
            names, fetch, options, [name for name, shape in shapes.items() if shape and shape[1:] in ((), (1,))]
        )
