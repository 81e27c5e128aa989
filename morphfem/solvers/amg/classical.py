"""Preconditioning any system by a classical multigrid hierarchy of one scalar matrix.

For elasticity that matrix is a Laplacian with the same moduli. Korn's inequality makes the two
equivalent in a body that is held all round, and the hierarchy is a small part of the memory.
"""

from copy import copy

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, transformed_rows
from morphfem._core.jit import kernel, run, thread_count
from morphfem.mesh.numbering import local_order
from morphfem.solvers.amg.coarsening import coarsenings
from morphfem.solvers.amg.cycle import Cycle
from morphfem.solvers.amg.galerkin import Rounded, galerkin_product
from morphfem.solvers.amg.levels import hierarchy
from morphfem.solvers.system import System, row_product, unsigned_pattern, with_diagonal

# Rounding a field to single precision must not strain stiff edges more than the field strains
# soft ones, which holds up to this aspect ratio.
_SINGLE_PRECISION_ASPECT = 1e5
# The matrix is scaled to this largest entry, which leaves single precision room for the forces.
# Those on a row with a smaller diagonal than the second would underflow.
_LARGEST_ENTRY, _LEAST_SINGLE = 1e18, 1e-12
_PARTS = 8
_THIN_ASPECT = 30


class ClassicalMultigrid:
    """One V-cycle for all components, under sliding and periodic constraints.

    A cycle that ``stands_alone`` is part of a result, with no iteration to correct it. So its
    vectors have all digits, and it does not depend on the number of threads.
    """

    def __init__(self, system: System, stands_alone: bool = False) -> None:
        self._stands_alone = stands_alone
        constraints = system.constraints
        matrix = scalar_matrix(system)
        basis = _in_local_order(constraints.node_basis, matrix).astype(np.float32)
        self._rows = np.full(len(system.points), -1, np.int32)
        """The row of the finest level that each node has, or -1 if it is prescribed."""
        self._rows[~constraints.dirichlet] = basis.indices
        own = system.matrix if system.is_scalar else sparse.csr_array((0, 0))
        self._matrix = *unsigned_pattern(own), own.data
        self._is_periodic = bool(constraints.periodicity)
        largest = max(matrix.data.max(initial=0), -matrix.data.min(initial=0))
        self._scale = _LARGEST_ENTRY / float(largest or 1)
        blocked = np.zeros(basis.shape[1], np.int8)
        open_directions = np.rint(np.trace(constraints.projectors, axis1=1, axis2=2))
        blocked[self._rows[constraints.sliding]] = constraints.components - open_directions
        second_pass = not stands_alone or system.aspect_ratio > _THIN_ASPECT
        levels = coarsenings(
            galerkin_product(Rounded.of(matrix, self._scale), basis), blocked, second_pass
        )
        del matrix, basis
        self._hierarchy = hierarchy(
            levels, _PARTS if stands_alone else thread_count(), stands_alone
        )
        is_single = (
            not stands_alone
            and system.aspect_ratio < _SINGLE_PRECISION_ASPECT
            and self._hierarchy.levels[0].diagonal.min() > _LEAST_SINGLE
        )
        self._precision = np.float32 if is_single else np.float64
        self._constrain(system)

    def __call__(self, residual: Floats) -> Floats:
        if self._frames is not None:
            residual = np.einsum("nji,nj->ni", self._frames, residual)
        answer = np.empty_like(residual)
        self._answer(*self._scaled_load(residual), answer, adds=False)
        if self._frames is not None:
            answer = transformed_rows(self._frames, answer)
        return self._constraints.project_in_place(answer)

    def apply(
        self,
        load: Floats | None,
        field: Floats | None,
        out: Floats,
        adds: bool,
        room: Floats | None = None,
    ) -> None:
        """Add the answer to the residual of ``field`` under ``load`` to ``out``, or store it there.

        This is for a cycle that stands alone, without rotational periodicity.
        """
        self._answer(self._gathered(load, field, room), 1.0, out, adds)

    def _gathered(
        self,
        load: Floats | None,
        field: Floats | None,
        room: Floats | None = None,
        scale: float = 1.0,
    ) -> Floats:
        """Return the cycle's array, with ``scale`` times the residual of ``field`` under ``load``.

        Either may be left out, and the system's mass is. The array starts ``room`` if it fits.
        """
        array, none = self._cycle.array(room), np.empty((0, 1))
        fields = (none if load is None else load, none if field is None else field)
        inputs = (*fields, *self._matrix, self._rows, scale * self._scale, self._is_periodic)
        rows = array[: len(self._hierarchy.levels[0].diagonal)]
        if self._is_periodic:  # Partners add to one row, so this runs on one thread.
            rows[:] = 0
        run(_gather, len(self._rows), *inputs, out=(rows,), cost=0 if self._is_periodic else 1)
        return array

    def _scaled_load(self, residual: Floats) -> tuple[Floats, float]:
        """Return the cycle's array, and the size that one in its answer stands for."""
        array, diagonal = self._gathered(residual, None), self._hierarchy.levels[0].diagonal
        if self._precision is np.float64:
            return array, 1.0
        if 1e-10 < max(run(_largest_ratio, len(diagonal), array, diagonal, cost=0.2)) < 1e5:
            return array, 1.0
        # The load has left the range of single precision, or is near its end.
        is_free = self._rows >= 0
        unit = self._scale * np.abs(residual[is_free] / diagonal[self._rows[is_free], None]).max()
        return (self._gathered(residual, None, scale=1 / unit), unit) if unit > 0 else (array, 1.0)

    def _answer(self, array: Floats, unit: float, field: Floats, adds: bool) -> None:
        """Run the cycle in its ``array``, and add the answer to ``field``, or store it there."""
        self._cycle(array)
        run(_scatter, len(field), self._rows, array, unit, adds, out=(field,), cost=0.3)

    def constrained(self, system: System) -> "ClassicalMultigrid":
        old, new = self._constraints, system.constraints
        if not np.array_equal(old.dirichlet, new.dirichlet):
            return ClassicalMultigrid(system, self._stands_alone)
        other = copy(self)
        other._constrain(system)
        return other

    def _constrain(self, system: System) -> None:
        self._constraints = constraints = system.constraints
        nodes, projectors = constraints.sliding, constraints.projectors
        self._frames = _frames(system) if constraints.has_rotations else None
        if self._frames is not None:
            projectors = self._frames[nodes].swapaxes(1, 2) @ projectors @ self._frames[nodes]
        self._cycle = Cycle(self._hierarchy, self._precision, self._rows[nodes], projectors)


def scalar_matrix(system: System) -> sparse.csr_array:
    matrix = system.matrix
    if system.laplacian is not None:
        matrix = system.laplacian()
    elif not system.is_scalar:
        traces = np.einsum("kii->k", matrix.data) / matrix.blocksize[0]
        matrix = sparse.csr_array(
            (traces, matrix.indices, matrix.indptr), (len(system.points),) * 2
        )
    if (mass := system.mass) is None:
        return matrix
    return with_diagonal(matrix) + sparse.diags_array(
        mass if mass.ndim == 1 else np.einsum("nii->ni", mass).mean(axis=1)
    )


def _in_local_order(basis: sparse.csr_array, matrix: sparse.csr_array) -> sparse.csr_array:
    """Renumber the unknowns if neighbours lie far apart in memory."""
    if (order := local_order(matrix)) is None:
        return basis
    columns = basis[order].indices
    places, ranks = np.empty((2, basis.shape[1]), np.int32)
    places[columns] = np.arange(len(columns))
    ranks[np.argsort(places)] = np.arange(len(ranks))
    return sparse.csr_array((basis.data, ranks[basis.indices], basis.indptr), basis.shape)


def _frames(system: System) -> Floats:
    """Axes that turn with the azimuth, in which rotationally periodic partners are equal."""
    periodicity, points = system.constraints.periodicity, system.points
    dim = points.shape[1]
    gaps = np.eye(dim) - periodicity.rotations
    rotating = np.abs(gaps).max(axis=(1, 2)) > 1e-12
    images = transformed_rows(
        periodicity.rotations[rotating], points[periodicity.independent[rotating]]
    )
    shifts = points[periodicity.dependent[rotating]] - images
    gaps = gaps[rotating].reshape(-1, dim)
    centre = np.linalg.lstsq(gaps, shifts.ravel(), rcond=1e-6)[0]
    axis = np.linalg.eigh(gaps.T @ gaps)[1][:, 0] if dim == 3 else np.array([0.0, 0, 1])
    across = np.linalg.svd(axis[None])[2][1:]
    azimuth = np.arctan2(*((points - centre) @ across[:, :dim].T).T[::-1])[:, None]
    radial = np.cos(azimuth) * across[0] + np.sin(azimuth) * across[1]
    frames = np.stack([radial, np.cross(axis, radial), np.broadcast_to(axis, radial.shape)], axis=2)
    return np.ascontiguousarray(frames[:, :dim, :dim])


@kernel
def _gather(
    start: int,
    stop: int,
    load: Floats,
    u: Floats,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    rows: Indices,
    scale: float,
    adds: bool,
    b: Floats,
) -> None:
    for node in range(np.uint64(start), np.uint64(stop)):
        if rows[node] < 0:
            continue
        i, x, y, z = np.uint64(rows[node]), 0.0, 0.0, 0.0
        if len(u):
            x, y, z = row_product(starts, columns, entries, u, node)
        if len(load):
            x -= load[node, 0]
            y -= load[node, 1] if load.shape[1] > 1 else 0.0
            z -= load[node, 2] if load.shape[1] > 2 else 0.0
        x, y, z = -scale * x, -scale * y, -scale * z
        if adds:
            x, y, z = x + b[i, 0], y + b[i, 1], z + b[i, 2]
        b[i, 0], b[i, 1], b[i, 2], b[i, 3] = x, y, z, 0.0


@kernel
def _largest_ratio(start: int, stop: int, b: Floats, diagonal: Floats) -> float:
    largest = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        size = abs(b[i, 0]) + abs(b[i, 1]) + abs(b[i, 2])
        if size > largest * diagonal[i]:
            largest = size / diagonal[i]
    return largest


@kernel
def _scatter(
    start: int, stop: int, rows: Indices, x: Floats, unit: float, adds: bool, field: Floats
) -> None:
    for node in range(np.uint64(start), np.uint64(stop)):
        for lane in range(3):
            if lane < field.shape[1]:
                value = unit * x[np.uint64(rows[node]), lane] if rows[node] >= 0 else 0.0
                field[node, lane] = field[node, lane] + value if adds else value
