"""Refuse data that cannot fit in memory before reading any of it."""

import os
from contextlib import suppress
from pathlib import Path

from qmmr_torch.errors import InputError

USABLE_SHARE = 0.8
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_memory() -> int:
    """The bytes that logs may take: most of the machine's memory, or of the container's."""
    limits = [1 << 40]  # for a system that does not tell
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(USABLE_SHARE * min(limits))


def check_fits(size: int) -> None:
    """Refuse to read `size` bytes if they cannot fit."""
    if size > (limit := usable_memory()):
        raise InputError(
            f"Reading this needs about {size / 2**30:,.1f} GiB of memory, past the limit of {limit / 2**30:,.1f} GiB. "
            "Use fewer episodes, or a file written by Episodes.save, which mmap=True reads without loading it."
        )
