"""Keeping a long-running process from holding on to memory that it has freed."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
# A usual fit's arrays stay under these, so only the rare large ones pay for fresh pages.
_KEPT_BYTES, _LARGE_BYTES = 16 << 20, 2 << 20


def return_freed_memory() -> None:
    """Have glibc give large blocks back at once, for the rest of the process.

    By default it raises both thresholds to suit the largest block so far. Each thread's heap then creeps up
    to the rarest and largest fit that it has met, by about 60 MB in half an hour.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
