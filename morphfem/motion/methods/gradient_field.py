"""The displacement gradient that each node should have: a rotation after a part of a stretch.

Matrices have shape ``(nodes, dim, dim)``, and are ``R (I + share (stretch - I)) - I``.
"""

import math

import numpy as np

from morphfem._core.arrays import Floats
from morphfem._core.jit import inline, kernel, run
from morphfem._core.vectors import (
    IDENTITY,
    ZERO,
    Vector,
    cross,
    dot,
    matrix_at,
    plus,
    put,
    row,
    times,
)
from morphfem.geometry import rotations as rot


def gradients(
    vectors: Floats, shares: Floats, stretch: Floats, room: Floats | None = None
) -> Floats:
    """Return the matrices for rotation ``vectors``, at the start of the flat array ``room``."""
    size = len(vectors) * stretch.size
    matrices = (np.empty(size) if room is None else room[:size]).reshape(-1, *stretch.shape)
    run(_gradients, len(vectors), vectors, shares, _strain(stretch), out=(matrices,), cost=4)
    return matrices


def gradient_changes(
    vectors: Floats, shares: Floats, stretch: Floats, d_vectors: Floats, d_stretch: Floats
) -> Floats:
    whole = gradients(vectors, shares, stretch) + np.eye(len(stretch))
    changes = rot.rotated(whole, rot.spins_of(vectors, d_vectors))
    return changes + shares[:, None, None] * (rot.from_vectors(vectors) @ d_stretch)


def gradients_transposed(
    vectors: Floats, shares: Floats, stretch: Floats, d_matrices: Floats
) -> tuple[Floats, Floats]:
    """Return the gradients by ``vectors`` and by ``stretch``."""
    d_vectors, dim = np.empty_like(vectors), len(stretch)
    parts = run(
        _transposed,
        len(vectors),
        vectors,
        shares,
        _strain(stretch),
        d_matrices,
        out=(d_vectors,),
        cost=6,
    )
    return d_vectors, np.sum(parts, axis=0)[:dim, :dim]


def _strain(stretch: Floats) -> Floats:
    """Its rows are the columns of ``stretch - I``."""
    return np.ascontiguousarray(np.pad(stretch.T - np.eye(len(stretch)), (0, 3 - len(stretch))))[
        None
    ]


@inline
def _vector(vectors: Floats, i: int) -> Vector:
    return row(vectors, i) if vectors.shape[1] == 3 else (0.0, 0.0, vectors[i, 0])


@inline
def _factors(w: Vector) -> tuple[float, float, float]:
    """``sin a / a``, ``(1 - cos a) / a²`` and ``(a - sin a) / a³`` for the angle ``a``."""
    s = dot(w, w)
    if s < 0.25:  # Most nodes turn little, and the series is exact there and much faster.
        second = 1 - s / 12 * (
            1 - s / 30 * (1 - s / 56 * (1 - s / 90 * (1 - s / 132 * (1 - s / 182))))
        )
        third = 1 - s / 20 * (
            1 - s / 42 * (1 - s / 72 * (1 - s / 110 * (1 - s / 156 * (1 - s / 210))))
        )
        return 1 - s * third / 6, second / 2, third / 6
    angle = math.sqrt(s)
    first = math.sin(angle) / angle
    return first, (1 - math.cos(angle)) / s, (1 - first) / s


@inline
def _turn(w: Vector, first: float, second: float, a: Vector) -> Vector:
    """The change of ``a`` by a rotation."""
    across = cross(w, a)
    return plus(times(first, across), second, cross(w, across))


@kernel
def _gradients(
    start: int, stop: int, vectors: Floats, shares: Floats, strain: Floats, matrices: Floats
) -> None:
    columns, dim = matrix_at(strain, 0), matrices.shape[1]
    for i in range(start, stop):
        w = _vector(vectors, i)
        first, second, _ = _factors(w)
        for k in range(dim):
            own = times(shares[i], columns[k])
            column = plus(own, 1.0, _turn(w, first, second, plus(own, 1.0, IDENTITY[k])))
            matrices[i, 0, k], matrices[i, 1, k] = column[0], column[1]
            if dim == 3:
                matrices[i, 2, k] = column[2]


@kernel
def _transposed(
    start: int,
    stop: int,
    vectors: Floats,
    shares: Floats,
    strain: Floats,
    d_matrices: Floats,
    d_vectors: Floats,
) -> Floats:
    columns, dim, d_strain = matrix_at(strain, 0), d_matrices.shape[1], np.zeros((3, 3))
    for i in range(start, stop):
        w, torque = _vector(vectors, i), ZERO
        first, second, third = _factors(w)
        for k in range(dim):
            force = (
                d_matrices[i, 0, k],
                d_matrices[i, 1, k],
                d_matrices[i, 2, k] if dim == 3 else 0.0,
            )
            force = plus(force, 1.0, _turn(w, -first, second, force))
            torque = plus(torque, 1.0, cross(plus(IDENTITY[k], shares[i], columns[k]), force))
            for axis in range(3):
                d_strain[axis, k] += shares[i] * force[axis]
        # The torque is in the axes from before the rotation.
        torque = plus(torque, 1.0, _turn(w, second, third, torque))
        if dim == 3:
            put(d_vectors, i, torque)
        else:
            d_vectors[i, 0] = torque[2]
    return d_strain
