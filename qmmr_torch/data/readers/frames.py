"""Data frames and Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.tables import read_table
from qmmr_torch.errors import import_extra


def read_parquet(path: Path, options: Options) -> Episodes:
    """Read the columns that have a role, from one file or from a folder of parts."""
    import_extra("pandas", "tables", "Reading Parquet")
    dataset = import_extra("pyarrow.dataset", "tables", "Reading Parquet").dataset(path.resolve(), partitioning="hive")
    names = list(dict.fromkeys(name for columns in options.resolve(dataset.schema.names).values() for name in columns))
    parts = [fragment.metadata for fragment in dataset.get_fragments()]
    groups = [part.row_group(index) for part in parts for index in range(part.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    # By the number of values, because a constant column of any length packs into a few bytes.
    check_fits(sum(24 * chunk.num_values for chunk in chunks if chunk.path_in_schema.split(".list.")[0] in names))
    return read_frame(dataset.to_table(columns=names).to_pandas(ignore_metadata=True), options)


def read_frame(frame: Any, options: Options) -> Episodes:
    """Read a pandas frame, whose named index levels count as columns, or anything with `to_pandas`."""
    if hasattr(frame, "to_pandas"):
        import_extra("pandas", "tables", "Reading a data frame")
        frame = frame.to_pandas()
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [str(name) for name in frame.columns]

    def fetch(name: str) -> Any:
        column = frame.iloc[:, names.index(name)]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column.to_numpy()
        return column.astype(object).where(column.notna(), None).tolist()

    return read_table(Table(names, len(frame), fetch, decimal=options.decimal), options)
