"""Keeps glibc from handing every large buffer back to the kernel.

By default it does, and the next message of 1 MiB then pays for hundreds of page faults again.
"""

import ctypes
import platform

from bitmend._base.units import MIB

# From malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_buffers() -> None:
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 8 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 32 * MIB)
