"""Rows of four numbers that a kernel loads, multiplies and stores together.

The arrays are C-contiguous with shape ``(n, 4)``, in single or double precision. The fast version
in ``simd_llvm`` builds on Numba's internals, so the plain one here takes over if that fails.
"""

import logging
from importlib import import_module
from typing import Any

import numpy as np

from morphfem._core.arrays import Floats, Indices
from morphfem._core.jit import inline

WIDTH = 4
Row = tuple[Any, Any, Any, Any]


@inline
def load(array: Floats, i: int) -> Row:
    a = array[i]
    return np.float64(a[0]), np.float64(a[1]), np.float64(a[2]), np.float64(a[3])


@inline
def store(array: Floats, i: int, a: Row) -> None:
    array[i, 0], array[i, 1], array[i, 2], array[i, 3] = a


@inline
def zeros(array: Floats) -> Row:
    return 0.0, 0.0, 0.0, 0.0


@inline
def add_scaled(a: Row, scale: float, b: Row) -> Row:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2], a[3] + scale * b[3]


@inline
def stored(value: float, like: Any) -> Any:
    """Return an entry of the type of ``like``. A bfloat16 is the upper half of a float32's bits."""
    if isinstance(like, np.uint16):
        return np.uint16((np.float32(value).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16))
    return np.float32(value)


@inline
def widened(entry: Any) -> Any:
    """Return the value of an entry, which is a float or the bits of a bfloat16."""
    if isinstance(entry, np.uint16):
        return np.uint32(np.uint32(entry) << np.uint32(16)).view(np.float32)
    return entry


@inline
def add_row(total: Row, begin: int, end: int, columns: Indices, entries: Floats, x: Floats) -> Row:
    for i in range(begin, end):
        total = add_scaled(total, widened(entries[i]), load(x, columns[i]))
    return total


try:
    _fast = import_module("morphfem._core.simd_llvm")
    _fast.self_test()
except Exception as error:
    logging.getLogger(__name__).info("solvers run without vector instructions: %r", error)
else:
    load, store, zeros = _fast.load, _fast.store, _fast.zeros
    add_scaled, add_row = _fast.add_scaled, _fast.add_row
