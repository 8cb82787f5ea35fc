"""Measure the heap memory that this process has allocated, and release what it has freed."""

from ctypes import CDLL, Structure, c_size_t


class _HeapStatistics(Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = [
        (name, c_size_t)
        for name in (
            *("arena", "ordblks", "smblks", "hblks", "hblkhd"),
            *("usmblks", "fsmblks", "uordblks", "fordblks", "keepcost"),
        )
    ]


_mallinfo2, _malloc_trim = (getattr(CDLL(None), x, None) for x in ("mallinfo2", "malloc_trim"))


def allocated_bytes() -> float:
    """Return the bytes that `malloc` has handed out, to PETSc, hypre, MUMPS and numpy alike.

    The result is NaN without glibc 2.33 or later. The resident set size is no substitute, because
    it also counts pages that were freed but not returned to the operating system.
    """
    if _mallinfo2 is None:
        return float("nan")
    _mallinfo2.restype = _HeapStatistics
    heap = _mallinfo2()
    return heap.uordblks + heap.hblkhd


def release_freed_memory() -> None:
    """Return the heap's free pages to the operating system. This does nothing without glibc.

    glibc keeps the pages of small temporary arrays, but does not use them for large arrays.
    """
    if _malloc_trim is not None:
        _malloc_trim(0)
