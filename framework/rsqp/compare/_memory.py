"""The peak memory of one run, in a process that has done others before it."""

import contextlib
import ctypes
import functools
import gc
from pathlib import Path

import psutil


def _size() -> float:
    return float(psutil.Process().memory_info().rss / 1e6)


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@functools.cache
def fresh_size() -> float:
    """In MB, at the first call."""
    return _size()


class Gauge:
    """What a fresh process holds, plus the most that has been added since this was made."""

    def __init__(self) -> None:
        # Memory that an earlier run freed would be used again, and hide what this one needs.
        gc.collect()
        with contextlib.suppress(OSError, AttributeError, TypeError):
            _c_library().malloc_trim(0)
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        self._start = _size()

    def peak(self) -> float:
        """In MB: from Linux's high-water mark, and elsewhere from the present size."""
        try:
            status = Path("/proc/self/status").read_text()
            highest = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        except (OSError, IndexError):
            highest = _size()
        return fresh_size() + max(0.0, highest - self._start)
