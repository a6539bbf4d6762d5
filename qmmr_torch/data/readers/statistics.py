"""The files of Stata, SAS and SPSS, which pandas reads."""

import struct
import warnings
from pathlib import Path
from typing import Any

from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.frames import frame_table
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.table import CELL_BYTES, Table
from qmmr_torch.errors import import_extra

SUFFIXES = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav")
LABELLED = ("observation", "next_observation", "action", "covariate")


def statistics_table(path: Path, options: Options) -> Table:
    """An observation or an action whose values all have labels is read as those. Other columns keep their numbers."""
    pandas = import_extra("pandas", "tables", "Reading a file of Stata, SAS or SPSS")
    check_fits(CELL_BYTES * path.stat().st_size // 2)  # a value can take a single byte there
    try:
        frame, labels = _read(pandas, path, options)
    except (struct.error, StopIteration, IndexError, OverflowError) as error:
        raise ValueError(str(error)) from error
    roles = options.resolve([str(name) for name in frame.columns])
    for name in {name for role in LABELLED for name in roles.get(role, ())} - {*roles.get("continuous", ())}:
        if name in labels and frame[name].dropna().isin(list(labels[name])).all():
            frame[name] = frame[name].map(labels[name])
    return frame_table(frame, options)


def _read(pandas: Any, path: Path, options: Options) -> tuple[Any, dict[str, dict[float, str]]]:
    """The values as they are stored, and each column's labels for them."""
    suffix = path.suffix.lower()
    if suffix == ".dta":
        frame = pandas.read_stata(path, convert_categoricals=False)
        try:
            with warnings.catch_warnings(action="ignore"):  # about values without a label
                named = pandas.read_stata(path).select_dtypes("category")
        except ValueError:  # two values share a label
            return frame, {}
        pairs = {name: set(zip(frame[name], named[name], strict=True)) for name in named}
        return frame, {
            name: {value: text for value, text in own if isinstance(text, str)} for name, own in pairs.items()
        }
    if suffix in (".sav", ".zsav"):
        reader = import_extra("pyreadstat", "spss", "Reading a file of SPSS")
        try:
            frame, about = reader.read_sav(str(path), encoding=options.encoding)
        except (reader.ReadstatError, reader.PyreadstatError) as error:
            raise ValueError(str(error)) from error
        return frame, about.variable_value_labels
    frame = pandas.read_sas(path, encoding=options.encoding or ("infer" if suffix == ".sas7bdat" else "latin-1"))
    numbers = frame.select_dtypes("float")
    frame[numbers.columns] = numbers.mask(numbers.abs() < 1e-78, 0.0)  # pandas reads a transport file's 0 as 5e-79
    return frame, {}
