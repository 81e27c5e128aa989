"""A linear system on the nodes of a mesh, as the solvers see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, require_32_bits, transformed_rows
from morphfem._core.jit import inline, kernel, run
from morphfem._core.vectors import Vector, dot, plus, row
from morphfem.constraints.linear import Constraints, block_matrix
from morphfem.mesh.graphs import graph_laplacian


@dataclass(frozen=True, eq=False)
class System:
    """The operator ``matrix + diag(mass)`` on fields ``(nodes, components)``.

    ``matrix`` is symmetric, gives no force for a translation, and is positive definite under the
    constraints. It is either a CSR matrix with a row for each node, which acts on every component
    alike, or a BSR matrix with a block for each pair of nodes. A CSR matrix may leave out its
    whole diagonal, which follows from the rest, and so share its indices with the graph of edges.
    """

    matrix: sparse.csr_array | sparse.bsr_array
    constraints: Constraints
    points: Floats
    """Positions, from which multigrid takes the rigid-body modes."""
    mass: Floats | None = None
    """One value for each node to add to the diagonal, or one block."""
    exact_product: Callable[[Floats], Floats] | None = None
    """The product cell by cell, where assembly loses digits; solutions satisfy this one."""
    laplacian: Callable[[], sparse.csr_array] | None = None
    """Builds a scalar matrix of about the same energy, from which multigrid makes its levels."""

    @property
    def is_scalar(self) -> bool:
        return self.matrix.format == "csr"

    @cached_property
    def aspect_ratio(self) -> float:
        """The largest ratio of the distances from a node to two nodes that it is coupled to."""
        points = np.ascontiguousarray(self.points)
        worst = max(run(_aspect_ratio, len(points), *unsigned_pattern(self.matrix), points, cost=3))
        return self.constraints.ranks.largest(worst) ** 0.5

    def product(self, field: Floats) -> Floats:
        """Return the assembled operator times ``field``, without the constraints."""
        forces = self.constraints.ranks.summed(difference_product(self.matrix, field))
        if self.mass is not None:
            is_block = self.mass.ndim > 1
            forces += transformed_rows(self.mass, field) if is_block else self.mass[:, None] * field
        return forces

    def subtract_product(self, field: Floats, load: Floats) -> None:
        """Turn ``load`` into the residual of ``field``, for a scalar system on one rank."""
        inputs = (*unsigned_pattern(self.matrix), self.matrix.data, field, True)
        run(_scalar_product, len(field), *inputs, out=(load,), cost=self.matrix.nnz / len(load) / 8)
        if self.mass is not None:
            load -= self.mass[:, None] * field

    def accurate_product(self, field: Floats) -> Floats:
        if self.exact_product is None:
            return self.product(field)
        return self.constraints.ranks.summed(self.exact_product(field))

    def assembled(self, components: int = 1) -> sparse.csr_array:
        """Return the whole operator; a scalar one is repeated for ``components``."""
        matrix = with_diagonal(self.matrix) if self.is_scalar else self.matrix.tocsr()
        if self.mass is not None:
            nodes = np.arange(len(self.mass))
            blocks = self.mass if self.mass.ndim > 1 else self.mass[:, None, None]
            matrix = matrix + block_matrix(nodes, nodes, blocks, (len(nodes),) * 2)
        is_repeated = self.is_scalar and components > 1
        return sparse.kron(matrix, sparse.eye_array(components), "csr") if is_repeated else matrix

    def reduced(self, components: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return a basis of the allowed fields, and the operator in that basis.

        With one component this is the matrix of the nodes, which leaves sliding and rotations out.
        """
        basis = self.constraints.node_basis if components == 1 else self.constraints.basis
        return basis, basis.T.tocsr() @ (self.assembled(components) @ basis)


def unsigned_pattern(matrix: sparse.csr_array | sparse.bsr_array) -> tuple[Indices, Indices]:
    """Return row starts and columns; unsigned indices spare Numba its test for negative ones."""
    require_32_bits(int(matrix.indptr[-1]), "entries in a matrix")
    starts, columns = (x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), columns.view(np.uint32)


def with_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the scalar matrix of a system, with its diagonal if it leaves that out."""
    return matrix if matrix.diagonal().any() else graph_laplacian(-matrix.astype(float))


def difference_product(matrix: sparse.csr_array | sparse.bsr_array, field: Floats) -> Floats:
    """Return the sum of ``K[i, j] (u[j] - u[i])`` for each node, whatever the diagonal is.

    Differences come first because ``K @ u`` cancels terms 1e15 times the force that is left.
    """
    field = np.ascontiguousarray(field, dtype=float)
    forces, entries = np.empty_like(field), np.ascontiguousarray(matrix.data)
    inputs, cost = (*unsigned_pattern(matrix), entries, field), entries.size / len(field) / 8
    if matrix.format == "csr":
        run(_scalar_product, len(field), *inputs, False, out=(forces,), cost=cost)
    else:
        run(_block_product, len(field), *inputs, out=(forces,), cost=cost)
    return forces


@kernel
def _aspect_ratio(start: int, stop: int, starts: Indices, columns: Indices, x: Floats) -> float:
    worst = 1.0
    for i in range(start, stop):
        least, most = np.inf, 0.0
        for at in range(starts[i], starts[i + 1]):
            edge = plus(row(x, columns[at]), -1.0, row(x, i))
            square = dot(edge, edge)
            if square > 0:
                least = min(least, square)
                most = max(most, square)
        worst = max(worst, most / least)
    return worst


@inline
def row_product(starts: Indices, columns: Indices, entries: Floats, u: Floats, i: int) -> Vector:
    """Return one row of ``difference_product`` for a scalar matrix; missing components are zero."""
    x = y = z = 0.0
    begin, end = starts[i], starts[i + np.uint64(1)]
    if u.shape[1] == 3:
        for at in range(begin, end):
            j, entry = columns[at], entries[at]
            x += entry * (u[j, 0] - u[i, 0])
            y += entry * (u[j, 1] - u[i, 1])
            z += entry * (u[j, 2] - u[i, 2])
    elif u.shape[1] == 2:
        for at in range(begin, end):
            x += entries[at] * (u[columns[at], 0] - u[i, 0])
            y += entries[at] * (u[columns[at], 1] - u[i, 1])
    else:
        for at in range(begin, end):
            x += entries[at] * (u[columns[at], 0] - u[i, 0])
    return x, y, z


@kernel
def _scalar_product(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    u: Floats,
    subtracts: bool,
    f: Floats,
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        x, y, z = row_product(starts, columns, entries, u, i)
        f[i, 0] = f[i, 0] - x if subtracts else x
        if u.shape[1] > 1:
            f[i, 1] = f[i, 1] - y if subtracts else y
        if u.shape[1] > 2:
            f[i, 2] = f[i, 2] - z if subtracts else z


@kernel
def _block_product(
    start: int, stop: int, starts: Indices, columns: Indices, k: Floats, u: Floats, f: Floats
) -> None:
    for i in range(start, stop):
        x = y = z = 0.0
        if u.shape[1] == 3:
            for at in range(starts[i], starts[i + 1]):
                j = columns[at]
                dx, dy, dz = u[j, 0] - u[i, 0], u[j, 1] - u[i, 1], u[j, 2] - u[i, 2]
                x += k[at, 0, 0] * dx + k[at, 0, 1] * dy + k[at, 0, 2] * dz
                y += k[at, 1, 0] * dx + k[at, 1, 1] * dy + k[at, 1, 2] * dz
                z += k[at, 2, 0] * dx + k[at, 2, 1] * dy + k[at, 2, 2] * dz
            f[i, 2] = z
        else:
            for at in range(starts[i], starts[i + 1]):
                j = columns[at]
                dx, dy = u[j, 0] - u[i, 0], u[j, 1] - u[i, 1]
                x += k[at, 0, 0] * dx + k[at, 0, 1] * dy
                y += k[at, 1, 0] * dx + k[at, 1, 1] * dy
        f[i, 0], f[i, 1] = x, y
