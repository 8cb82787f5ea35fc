"""Measure the heap memory that this process has allocated."""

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


_mallinfo2 = getattr(CDLL(None), "mallinfo2", None)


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
