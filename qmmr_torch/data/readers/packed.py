"""RLlib's compressed columns: base64 of an LZ4 frame of a pickled array.

Unpickling calls whatever the file names. Here every name is either refused or stands for one of the few lines below,
which only collect an array's type, shape and bytes. Nothing is imported, and NumPy never sees pickled state.
"""

import base64
import io
import pickle
import re
from typing import Any

import numpy as np
import pyarrow as pa

from qmmr_torch.data.limits import check_fits
from qmmr_torch.errors import InputError

LZ4_IN_BASE64 = "BCJNG"
BLOCK_BYTES = 1 << 20


def is_packed(cell: Any) -> bool:
    """Whether a cell is text that starts like an LZ4 frame."""
    return isinstance(cell, str) and cell.startswith(LZ4_IN_BASE64)


def unpack(cell: str) -> Any:
    """The array, or the dict or list of arrays, in a cell."""
    try:
        data = bytearray()
        with pa.CompressedInputStream(pa.BufferReader(base64.b64decode(cell)), "lz4") as stream:
            while block := stream.read(BLOCK_BYTES):
                data += block
                if len(data) > BLOCK_BYTES:
                    check_fits(8 * len(data))
        return _built(_Collector(io.BytesIO(data)).load())
    except InputError:
        raise
    except (pickle.UnpicklingError, OSError, ValueError, TypeError, LookupError, AttributeError, EOFError) as error:
        raise InputError(
            f"A compressed column of RLlib's holds more than plain arrays ({error}), and pickled objects are never "
            "read, because they can run code. Write the logs with output_compress_columns=[]."
        ) from error


class _Parts:
    """The arguments of a call, and the state that would have been set on its result."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Collector(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "numpy" or name not in (
            "dtype",
            "ndarray",
            "_reconstruct",
            "_frombuffer",
            "scalar",
        ):
            raise pickle.UnpicklingError(f"{module}.{name}")
        return lambda *arguments: _Parts(name, *arguments)


def _built(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _built(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return type(item)(map(_built, item))
    if not isinstance(item, _Parts):
        return item
    name, *arguments = item.arguments
    if name == "_frombuffer":
        data, kind, shape, order = arguments[:4]
    elif name == "scalar":
        (kind, data), shape, order = arguments, (), "C"
    else:
        _, shape, kind, fortran, data = item.state
        order = "F" if fortran else "C"
    if not re.fullmatch(r"[<>|=][biuf][1248]", code := f"{kind.state[1]}{kind.arguments[1]}"):
        raise ValueError(f"an array of type {code}")
    return np.frombuffer(data, code).reshape(shape, order=order)[()]
