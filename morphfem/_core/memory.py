"""Keeping the memory of a process near what its arrays need."""

import ctypes
import math
import mmap
from collections.abc import Callable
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


@cache
def _trim() -> Callable[..., Any] | None:
    try:
        return ctypes.CDLL(None).malloc_trim
    except (AttributeError, OSError, TypeError):  # Another C library.
        return None
