"""Keeping the memory of a process near what its arrays need."""

import ctypes
import math
import mmap
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from morphfem._core.arrays import Floats

# The arrays of a smaller mesh are cheap to keep, and dear to get again.
_LEAST_NODES = 500_000


def release_memory(nodes: int) -> None:
    """Call this before a peak of memory in the work on a mesh of ``nodes``.

    The GNU C library keeps freed arrays of up to 32 MB for others of their size. At a million
    nodes that is most arrays, and what it keeps adds a tenth to the peak.
    """
    if nodes >= _LEAST_NODES and (trim := _trim()):
        trim(ctypes.c_size_t(0))


def mostly_zeros(shape: tuple[int, ...]) -> Floats:
    """Return a field of zeros, which takes memory only in the pages that are written to."""
    if shape[0] < _LEAST_NODES:
        return np.zeros(shape)
    pages = mmap.mmap(-1, 8 * math.prod(shape), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages).reshape(shape)


class Room:
    """Lends flat arrays to work in, and keeps them once the work is repeated.

    New memory costs as much as several passes over it, and on a virtual machine far more. The first
    array is not kept, since the set-up that follows its use needs that memory.
    """

    def __init__(self, size: int) -> None:
        self._size, self.is_kept = size, False
        self._spare: deque[Floats] = deque(maxlen=2)

    @contextmanager
    def lent(self) -> Iterator[Floats]:
        """Callers on different threads get different arrays."""
        try:
            array = self._spare.pop()
        except IndexError:
            array = np.empty(self._size)
        yield array
        if self.is_kept:
            self._spare.append(array)
        self.is_kept = True


@cache
def _trim() -> Callable[..., Any] | None:
    try:
        return ctypes.CDLL(None).malloc_trim
    except (AttributeError, OSError, TypeError):  # Another C library.
        return None
