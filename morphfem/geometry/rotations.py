"""Fields of rotations in 2D and 3D, with their derivatives.

Matrices have shape ``(nodes, dim, dim)``. Rotation vectors, spins and torques have one component
in 2D and three in 3D. A spin ``w`` changes a rotation ``R`` by ``w x R``.
"""

import math

import numpy as np

from morphfem._core.arrays import Floats
from morphfem._core.jit import inline, kernel, run
from morphfem._core.vectors import IDENTITY, Vector, cross, dot, matrix_at, plus, times


def closest_rotations(moments: Floats) -> Floats:
    """Return the rotation ``R`` that maximizes ``trace(R.T @ M)`` for each matrix."""
    rotations = np.empty_like(moments)
    if moments.shape[1] == 2:
        run(_closest_2d, len(moments), moments, out=(rotations,))
    else:
        run(_closest_3d, len(moments), moments, out=(rotations,), cost=10)
    return rotations


def from_vectors(vectors: Floats) -> Floats:
    """Return the matrices of rotation vectors."""
    if vectors.shape[1] == 1:
        cosine, sine = np.cos(vectors), np.sin(vectors)
        return np.hstack([cosine, -sine, sine, cosine]).reshape(-1, 2, 2)
    rotations = np.empty((len(vectors), 3, 3))
    run(_rodrigues, len(vectors), vectors, out=(rotations,), cost=4)
    return rotations


def quaternions(rotations: Floats) -> Floats:
    """Return unit quaternions with the scalar part first and not negative; two columns in 2D."""
    if rotations.shape[1] == 2:
        half = np.arctan2(rotations[:, 1, 0], rotations[:, 0, 0]) / 2
        return np.column_stack([np.cos(half), np.sin(half)])
    found = np.empty((len(rotations), 4))
    run(_quaternions, len(found), np.ascontiguousarray(rotations), out=(found,), cost=2)
    return found


def to_vectors(quaternions: Floats) -> Floats:
    """Return rotation vectors; a negative scalar part gives an angle beyond 180 degrees."""
    sine = np.linalg.norm(quaternions[:, 1:], axis=1, keepdims=True)
    return quaternions[:, 1:] * (2 * np.arctan2(sine, quaternions[:, :1]) / np.where(sine, sine, 1))


def torques(rotations: Floats, matrices: Floats) -> Floats:
    """Return the sum over columns of ``R x A``, which is the transpose of ``rotated``."""

    def part(i: int, j: int) -> Floats:
        plus = np.einsum("...k,...k", rotations[:, i], matrices[:, j])
        return plus - np.einsum("...k,...k", rotations[:, j], matrices[:, i])

    axes = [(0, 1)] if rotations.shape[1] == 2 else [(1, 2), (2, 0), (0, 1)]
    return np.column_stack([part(i, j) for i, j in axes])


def rotated(rotations: Floats, spins: Floats) -> Floats:
    """Return the change of ``rotations`` for ``spins``."""
    if rotations.shape[1] == 2:
        return np.stack([-spins * rotations[:, 1], spins * rotations[:, 0]], axis=1)
    return np.ascontiguousarray(np.cross(spins[:, :, None], rotations, axis=1))


def fit_spins(moments: Floats, rotations: Floats, torques: Floats) -> Floats:
    """Return the spin of ``closest_rotations`` for the torque of a change of ``moments``.

    The map is symmetric, so it is its own transpose.
    """
    trace = np.einsum("nij,nij->n", moments, rotations)
    # Where no rotation is best, as at a node without edges, the fit does not respond.
    trace = np.where(trace > 0, trace, np.inf)[:, None]
    if moments.shape[1] == 2:
        return torques / trace
    stiffness = (1 + 1e-14) * np.eye(3) - moments @ rotations.swapaxes(1, 2) / trace[:, :, None]
    return np.linalg.solve(stiffness, (torques / trace)[:, :, None])[:, :, 0]


def spins_of(vectors: Floats, changes: Floats, inverse: bool = False) -> Floats:
    """Return the spins for changes of rotation vectors; with ``inverse``, the other way.

    Negating ``vectors`` gives the transpose.
    """
    if vectors.shape[1] == 1:
        return changes
    # Below this angle the closed forms cancel, and their limits are as good.
    angle = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-5)
    if inverse:
        first, second = -0.5, (1 - angle / 2 / np.tan(angle / 2)) / angle**2
    else:
        first, second = 2 * (np.sin(angle / 2) / angle) ** 2, (angle - np.sin(angle)) / angle**3
    across = np.cross(vectors, changes)
    return changes + first * across + second * np.cross(vectors, across)


@kernel
def _closest_2d(start: int, stop: int, m: Floats, r: Floats) -> None:
    for n in range(start, stop):
        cosine, sine = m[n, 0, 0] + m[n, 1, 1], m[n, 1, 0] - m[n, 0, 1]
        length = math.sqrt(cosine * cosine + sine * sine)
        if sine == 0:
            cosine = -1.0 if cosine < 0 else 1.0
        else:
            cosine, sine = cosine / length, sine / length
        r[n, 0, 0], r[n, 0, 1], r[n, 1, 0], r[n, 1, 1] = cosine, -sine, sine, cosine


@inline
def _plus_cross(a: Vector, b: Vector, c: Vector, scale: float) -> Vector:
    return times(scale, plus(a, scale, cross(b, c)))


@kernel
def _closest_3d(start: int, stop: int, m: Floats, r: Floats) -> None:
    """Add the cofactors and rescale until the singular values are equal.

    That keeps the singular vectors, converges quadratically, and unlike Newton's polar iteration
    also serves the flat and the reflected moments that walls and folded cells have.
    """
    for n in range(start, stop):
        a, b, c = matrix_at(m, n)
        is_last = False
        for _ in range(60):
            square = dot(a, a) + dot(b, b) + dot(c, c)
            if square == 0:
                (a, b, c), square = IDENTITY, 3.0
            scale = math.sqrt(3 / square)
            if is_last:
                break
            # Twelve is reached only by a rotation, and missed by the square of the error.
            is_last = 12 - 1e-14 < square < 12 + 1e-14 and _ > 0
            a, b, c = (
                _plus_cross(a, b, c, scale),
                _plus_cross(b, c, a, scale),
                _plus_cross(c, a, b, scale),
            )
        # No rotation is best for a wall that is crushed onto a line, or exactly mirrored.
        if not scale**3 * dot(cross(a, b), c) > 0.5:
            (a, b, c), scale = IDENTITY, 1.0
        for k in range(3):
            r[n, 0, k], r[n, 1, k], r[n, 2, k] = scale * a[k], scale * b[k], scale * c[k]


@kernel
def _quaternions(start: int, stop: int, r: Floats, q: Floats) -> None:
    """Shepperd's method: of the matrix ``4 q q.T``, take the row with the largest diagonal."""
    for n in range(start, stop):
        a, b, c = matrix_at(r, n)
        wx, wy, wz = c[1] - b[2], a[2] - c[0], b[0] - a[1]
        xy, xz, yz = a[1] + b[0], a[2] + c[0], b[2] + c[1]
        ww, xx = 1 + a[0] + b[1] + c[2], 1 + a[0] - b[1] - c[2]
        yy, zz = 1 - a[0] + b[1] - c[2], 1 - a[0] - b[1] + c[2]
        most = max(max(ww, xx), max(yy, zz))
        if ww == most:
            w, x, y, z = ww, wx, wy, wz
        elif xx == most:
            w, x, y, z = wx, xx, xy, xz
        elif yy == most:
            w, x, y, z = wy, xy, yy, yz
        else:
            w, x, y, z = wz, xz, yz, zz
        scale = (-1 if w < 0 else 1) / math.sqrt(w * w + x * x + y * y + z * z)
        q[n, 0], q[n, 1], q[n, 2], q[n, 3] = scale * w, scale * x, scale * y, scale * z


@kernel
def _rodrigues(start: int, stop: int, vectors: Floats, r: Floats) -> None:
    for n in range(start, stop):
        x, y, z = vectors[n, 0], vectors[n, 1], vectors[n, 2]
        angle = math.sqrt(x * x + y * y + z * z)
        scale = math.sin(angle / 2) / angle if angle > 0 else 0.5
        w, x, y, z = math.cos(angle / 2), scale * x, scale * y, scale * z
        r[n, 0, 0], r[n, 1, 1] = 1 - 2 * (y * y + z * z), 1 - 2 * (x * x + z * z)
        r[n, 2, 2] = 1 - 2 * (x * x + y * y)
        r[n, 0, 1], r[n, 1, 0] = 2 * (x * y - w * z), 2 * (x * y + w * z)
        r[n, 0, 2], r[n, 2, 0] = 2 * (x * z + w * y), 2 * (x * z - w * y)
        r[n, 1, 2], r[n, 2, 1] = 2 * (y * z - w * x), 2 * (y * z + w * x)
