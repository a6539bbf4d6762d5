"""Refuse data that cannot fit in memory before reading any of it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from qmmr_torch.errors import InputError, advice, either

USABLE_SHARE = 0.8
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
MAPPED_PAGES = "/proc/self/statm"


def usable_memory() -> int:
    """The bytes that logs may take: most of the machine's memory, of the container's, or of what `ulimit` leaves."""
    limits = [1 << 40]  # for a system that does not tell
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(USABLE_SHARE * min(limits + _left_under_ulimit()))


def check_fits(size: int) -> None:
    """Refuse to read `size` bytes if they cannot fit."""
    if size > (limit := usable_memory()):
        raise InputError(
            f"Reading this needs {size / 2**20:,.0f} MiB of memory or more, past the limit of {limit / 2**20:,.0f} "
            f"MiB. {memory_advice()}"
        )


def memory_advice() -> str:
    """What to do about logs that do not fit."""
    return f"Use fewer episodes, or a file written by {saver()}, which {advice(mmap=True)} reads without loading it."


def saver() -> str:
    """What writes our own format."""
    return either("Episodes.save", "qmmr-collect")


def _left_under_ulimit() -> list[int]:
    """These caps count all that the process has mapped, and the libraries that it has loaded take a large part."""
    if sys.platform == "win32":
        return []
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if set(caps) == {resource.RLIM_INFINITY}:
        return []
    import pyarrow

    pyarrow.allocate_buffer(1)  # pyarrow's allocator maps up to 1 GiB when it is first used
    mapped = data = 0
    with suppress(OSError):
        mapped, *_, data, _ = (int(pages) * resource.getpagesize() for pages in Path(MAPPED_PAGES).read_text().split())
    return [max(0, cap - used) for cap, used in zip(caps, (mapped, data), strict=True) if cap != resource.RLIM_INFINITY]
