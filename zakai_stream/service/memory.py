"""Give freed memory back to the system."""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_free_memory() -> None:
    """glibc keeps each thread's high-water mark, so deep levels and backlogs would ratchet the process's size up."""
    if _trim is not None:
        _trim(0)
