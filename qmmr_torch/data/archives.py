"""The .npz container: written so that it can be memory-mapped, and read without pickle or surprises in size."""

import math
import struct
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from qmmr_torch.data.limits import check_fits
from qmmr_torch.errors import InputError

ALIGNMENT = 64
LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the member's name and of its extra fields
ZIP64_FIELD_BYTES = 20
PADDING_FIELD = 0xD935  # the extra field that zip tools know as padding


def write_archive(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write uncompressed members that start on aligned offsets, which numpy.savez does not promise."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            padding = -(file.tell() + LOCAL_HEADER.size + len(member.filename) + ZIP64_FIELD_BYTES + 6) % ALIGNMENT
            member.extra = struct.pack("<HHH", PADDING_FIELD, padding + 2, ALIGNMENT) + bytes(padding)
            with archive.open(member, "w", force_zip64=True) as stream:
                npy.write_array(stream, array, allow_pickle=False)


def member_names(path: Path) -> list[str]:
    """The names of the arrays in an .npz file."""
    with zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def scalar_members(path: Path) -> list[str]:
    """The names of the plain arrays that have one value a row, found without reading them."""
    names = []
    with zipfile.ZipFile(path) as archive:
        for name in member_names(path):
            with suppress(ValueError), archive.open(member := archive.getinfo(f"{name}.npy")) as stream:
                shape = _checked_header(stream, member)[0]
                names += [name] * (len(shape) > 0 and math.prod(shape[1:]) == 1)
    return names


def read_members(path: Path, names: list[str], mmap: bool = False) -> dict[str, np.ndarray]:
    """Read some arrays of an .npz file, or map them into memory."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.getinfo(f"{name}.npy") for name in names}
        if not mmap:
            check_fits(sum(member.file_size for member in members.values()))
        for name, member in members.items():
            with archive.open(member) as stream:
                shape, fortran_order, dtype = _checked_header(stream, member)
                if mmap:
                    arrays[name] = _mapped(path, member, stream.tell(), shape, fortran_order, dtype)
                else:
                    stream.seek(0)
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _checked_header(stream: IO[bytes], member: zipfile.ZipInfo) -> tuple[tuple[int, ...], bool, np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{member.filename} holds pickled Python objects, which could run code and are never read. "
            "Save plain arrays of numbers, one row a step."
        )
    if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
        raise InputError(f"{member.filename} is damaged: {member.file_size:,} bytes cannot have the shape {shape}.")
    return shape, fortran_order, dtype


def _mapped(
    path: Path, member: zipfile.ZipInfo, header_size: int, shape: tuple[int, ...], fortran_order: bool, dtype: np.dtype
) -> np.ndarray:
    if member.compress_type != zipfile.ZIP_STORED:
        raise InputError("A compressed file cannot be memory-mapped. Load it without mmap, and save it again.")
    with path.open("rb") as file:
        file.seek(member.header_offset)
        start = member.header_offset + LOCAL_HEADER.size + sum(LOCAL_HEADER.unpack(file.read(LOCAL_HEADER.size)))
    try:
        return np.memmap(path, dtype, "c", start + header_size, shape, "F" if fortran_order else "C")
    except OSError:  # the system may refuse copy-on-write for more than its memory
        return np.memmap(path, dtype, "r", start + header_size, shape, "F" if fortran_order else "C")
