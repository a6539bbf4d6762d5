"""A text file in any encoding, plain or gzipped, as blocks of UTF-8 lines."""

import codecs
import gzip
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

import numpy as np

from qmmr_torch.data.limits import check_fits
from qmmr_torch.errors import InputError, advice

BLOCK_BYTES = 1 << 20
LONGEST_LINE = 1 << 30  # pyarrow's blocks are smaller than 2 GiB
BYTE_ORDER_MARKS = {  # UTF-32's come first, as one of them begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class TextFile:
    """A file that is known to decode. `size` counts its bytes as UTF-8, and `lines` is at least its number of lines."""

    open: Callable[[], IO[bytes]]
    size: int
    lines: int

    def blocks(self) -> Iterator[bytes]:
        """Whole lines, each ending in a line feed."""
        with self.open() as file:
            pending, first = bytearray(), True
            while block := file.read(BLOCK_BYTES):
                while block.endswith(b"\r") and (more := file.read(1)):
                    block += more
                if b"\r" in block:
                    block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                while first and block.startswith(codecs.BOM_UTF8):
                    block = block.removeprefix(codecs.BOM_UTF8)
                end, first = block.rfind(b"\n") + 1, False
                if end:
                    yield bytes(pending) + block[:end]
                    pending.clear()
                pending += block[end:]
                if len(pending) > LONGEST_LINE:
                    raise InputError("A line is longer than 1 GiB. Is this a table?")
            if last := pending.rstrip(b"\x1a\x00"):
                yield bytes(last) + b"\n"


def open_text(path: Path, encoding: str | None, memory: Callable[[int, int], int]) -> TextFile:
    """Find the encoding, and refuse as soon as `memory(bytes, lines)` for the part seen so far is too much."""

    def stream() -> IO[bytes]:
        return cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")

    with stream() as file:
        start = file.read(200)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)), encoding)
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if codecs.lookup(encoding or "utf-8").name == "utf-8":
        try:
            return _survey(stream, memory)
        except UnicodeDecodeError:
            pass
    data = bytearray()
    with stream() as file:
        while block := file.read(BLOCK_BYTES):
            data += block
            check_fits(8 * len(data))  # the bytes, their text, and that as UTF-8
    recoded = _decoded(path, data, encoding).encode(errors="replace")
    return _survey(lambda: io.BytesIO(recoded), memory)


def count_lines(block: bytes) -> int:
    """The line feeds in a block. NumPy counts them several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _survey(stream: Callable[[], IO[bytes]], memory: Callable[[int, int], int]) -> TextFile:
    size, lines, decoder = 0, 1, codecs.getincrementaldecoder("utf-8")()
    with stream() as file:
        while block := file.read(BLOCK_BYTES):
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
            size, lines = size + len(block), lines + count_lines(block)
            lines += block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0
            check_fits(memory(size, lines))
    decoder.decode(b"", final=True)
    return TextFile(stream, size, lines)


def _decoded(path: Path, data: bytearray, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = 1 + data.count(b"\n", 0, error.start)
        if encoding is not None:
            raise InputError(f"Row {line} is not valid {encoding}: {error.reason}.") from error
        rows = io.StringIO(data.decode(errors="replace"), newline=None)
        if any(not row.isascii() and "\ufffd" not in row for row in rows):
            raise InputError(
                f"Row {line} is not UTF-8, but other rows look like it. Retype that row, or pass {advice(encoding=...)}"
            ) from error
    warnings.warn(
        f"{path}: row {line} is not UTF-8, so the file is read as Windows-1252. If its labels are in another code "
        f"page, name it, as in {advice(encoding='cp1251')}.",
        stacklevel=2,
    )
    return data.decode("cp1252", "backslashreplace")
