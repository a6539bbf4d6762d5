"""HDF5 files: flat arrays as in D4RL, a group for each episode as in robomimic, or the episodes that d3rlpy dumps."""

from pathlib import Path
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers import d3rlpy_datasets
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.flat import read_named
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.parts import by_numbers
from qmmr_torch.errors import InputError, import_extra


def read_hdf5(path: Path, options: Options) -> Episodes:
    """Read the datasets that have a role. A group is read as a dict, so it can hold the parts of an observation."""
    h5py = import_extra("h5py", "hdf5", "Reading HDF5")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)  # which follows no link to another file

        members: dict[str, list[str]] = {}
        for name in names:
            members.setdefault(name.rpartition("/")[0], []).append(name)

        def size(item: Any) -> int:
            if isinstance(item, h5py.Group):
                return sum(size(file[name]) for name in members.get(item.name[1:], ()))
            if item.external or item.is_virtual:
                raise InputError(f"{item.name} keeps its values in other files, which are not read. Store them here.")
            return item.nbytes

        def content(item: Any) -> Any:
            if isinstance(item, h5py.Group):
                return {name.rpartition("/")[2]: content(file[name]) for name in members.get(item.name[1:], ())}
            return item[()]

        def fetch(wanted: list[str]) -> dict[str, Any]:
            check_fits(sum(size(file[name]) for name in wanted))
            return {name: content(file[name]) for name in wanted}

        if {"columns", "num_episodes"} <= set(names):
            return d3rlpy_datasets.read_dump(fetch(names), options)
        scalars = {name for name in names if (shape := getattr(file[name], "shape", None)) and shape[1:] in ((), (1,))}
        if options.matches("reward", names) or not (groups := _episode_groups(members, options)):
            return read_named(names, fetch, options, sorted(scalars))
        fields = [name.removeprefix(f"{groups[0]}/") for name in names if name.startswith(f"{groups[0]}/")]
        used = {name for columns in options.resolve(fields).values() for name in columns}
        fields = [name for name in fields if name in used or ("/" not in name and f"{groups[0]}/{name}" in scalars)]
        arrays = fetch(sorted({f"{group}/{name}" for group in groups for name in fields} & set(names)))
    episodes = [{name: arrays[own] for name in fields if (own := f"{group}/{name}") in arrays} for group in groups]
    labels = ({"episode": group.rpartition("/")[2]} for group in groups)
    return read_episode_list([label | episode for label, episode in zip(labels, episodes, strict=True)], options)


def _episode_groups(members: dict[str, list[str]], options: Options) -> list[str]:
    """The groups that have a reward among their own members, with demo_2 before demo_10."""
    own = {group: [name.rpartition("/")[2] for name in names] for group, names in members.items()}
    return sorted((group for group, names in own.items() if options.matches("reward", names)), key=by_numbers)
