"""Parquet files. A column is read only when it is asked for, and after its size has been checked."""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.frames import arrow_cells, fields_of, groups_in, stored_ranges
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.table import CELL_BYTES, ROW_BYTES, Table


def parquet_table(path: Path, options: Options) -> Table:
    """Read one file. The fields of a struct are columns of their own."""
    metadata = pq.read_metadata(path)
    schema = metadata.schema.to_arrow_schema()
    kinds = {name: (each.name, kind) for each in schema for name, kind in fields_of(each.name, each.type)}
    check_fits(metadata.num_rows * ROW_BYTES)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    chunks = [(index, group.column(index)) for group in groups for index in range(group.num_columns)]
    # Text is kept as a dictionary, since a long text that recurs takes a few bytes in the file.
    delta_coded = {chunk.path_in_schema for _, chunk in chunks if any("DELTA" in each for each in chunk.encodings)}
    texts = {chunk.path_in_schema for _, chunk in chunks if chunk.physical_type == "BYTE_ARRAY"} - delta_coded
    cells: dict[str, Any] = dict(stored_ranges(schema, metadata.num_rows))
    names, taken = [*kinds, *cells], [metadata.num_rows * ROW_BYTES]

    def fetch(name: str) -> Any:
        if name not in cells:
            stored = kinds[name][0]
            own = [(index, chunk) for index, chunk in chunks if f"{chunk.path_in_schema}.".startswith(f"{stored}.")]
            # By the number of values, because a constant column of any length packs into a few bytes.
            size = sum(chunk.num_values * max(CELL_BYTES, metadata.schema.column(index).length) for index, chunk in own)
            size += sum(chunk.total_uncompressed_size for _, chunk in own if chunk.physical_type == "BYTE_ARRAY")
            check_fits(sum(taken) + size)
            taken.append(size)
            with pq.ParquetFile(path, metadata=metadata, read_dictionary=sorted(texts)) as file:
                column = file.read([stored], use_threads=False).column(stored)
            cells.update({part: arrow_cells(values) for part, values in fields_of(stored, column)})
        return cells[name]

    scalars = [name for name in names if name not in kinds or _is_scalar(name, *kinds[name])]
    return Table(
        names, metadata.num_rows, fetch, decimal=options.decimal, scalar_names=scalars, groups=groups_in(schema)
    )


def _is_scalar(name: str, stored: str, kind: pa.DataType) -> bool:
    """Whether an ignored column is cheap to look at: no list, and no image."""
    return name == stored and not pa.types.is_nested(kind) and kind not in (pa.binary(), pa.large_binary())
