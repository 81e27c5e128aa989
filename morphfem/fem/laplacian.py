"""Laplacians of the edges of a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices
from morphfem._core.jit import kernel, run
from morphfem._core.ranks import ALONE, Ranks
from morphfem._core.vectors import ZERO, chord, dot, plus, row, times
from morphfem.geometry import rotations as rot
from morphfem.mesh.cells import CELL_TYPES
from morphfem.mesh.graphs import graph_laplacian
from morphfem.solvers.system import difference_product, unsigned_pattern


@dataclass(frozen=True, eq=False)
class EdgeGraph:
    """Symmetric edge weights ``w``, and the points that give each edge its vector ``e``."""

    couplings: sparse.csr_array
    """``-w`` beside the diagonal, which does not count; so this may be the Laplacian itself."""
    points: Floats
    ranks: Ranks = ALONE

    def resistance(self, field: Floats) -> Floats:
        """Return ``sum w (u_i - u_j)`` for each node."""
        return self.ranks.summed(difference_product(self.couplings, field))

    def moments(self, field: Floats, out: Floats | None = None) -> Floats:
        """Return ``sum w (u_j - u_i) e^T`` for each node, shape ``(nodes, dim, dim)``."""
        moments = np.empty((*field.shape, field.shape[1])) if out is None else out
        run(
            _moments, len(field), *self._arrays, np.ascontiguousarray(field), out=(moments,), cost=3
        )
        return self.ranks.summed(moments)

    def forces(self, matrices: Floats, shift: float = 0.0) -> Floats:
        """Return the transpose of ``moments`` for ``matrices - shift * identity``."""
        forces = np.empty_like(self.points)
        inputs = (*self._arrays, matrices, 2.0 * shift, self.points[:0])
        run(_forces, len(forces), *inputs, out=(forces,), cost=3)
        return self.ranks.summed(forces)

    def misfit(self, matrices: Floats, field: Floats, out: Floats) -> None:
        """Store ``forces(matrices) / 2 - resistance(field)``, for one rank.

        The difference comes first on each edge, since on a short one the two all but cancel.
        """
        run(_forces, len(out), *self._arrays, matrices, 0.0, field, out=(out,), cost=3)

    def torques(self, rotations: Floats, field: Floats) -> Floats:
        """Return ``sum w (R e) x (u_j - u_i)`` for each node."""
        return rot.torques(rotations, self.moments(field))

    def spin_forces(self, rotations: Floats, spins: Floats) -> Floats:
        """Return the transpose of ``torques``."""
        return self.forces(rot.rotated(rotations, spins))

    @cached_property
    def rest_moments(self) -> Floats:
        """The moments of the points themselves, symmetric to the last bit."""
        moments = self.moments(self.points)
        return (moments + moments.swapaxes(1, 2)) / 2

    @cached_property
    def _arrays(self) -> tuple[Indices, Indices, Floats, Floats]:
        return *unsigned_pattern(self.couplings), self.couplings.data, self.points


def edge_laplacian(
    points: Floats, cells: Mapping[str, Indices], weights: Mapping[str, Floats]
) -> sparse.csr_array:
    """Return the Laplacian of the cells' edges; ``weights`` is each cell's modulus times volume.

    It has about the energy of the finite-element Laplacian, but no positive entries beside the
    diagonal, which on thin cells defeat classical coarsening.
    """
    graph = sparse.csr_array((len(points), len(points)))
    for kind, block in cells.items():
        cell = CELL_TYPES[kind]
        ends = np.empty((2, len(block) * len(cell.links)), np.int32)
        values = np.empty(ends.shape[1])
        inputs = (points, block, cell.links, weights[kind] * (cell.dim / len(cell.links)))
        run(_edge_weights, len(block), *inputs, out=(ends, values), cost=5)
        graph = graph + sparse.csr_array((values, tuple(ends)), graph.shape)
    return graph_laplacian(graph + graph.T)


@kernel
def _edge_weights(
    start: int,
    stop: int,
    points: Floats,
    cells: Indices,
    links: Indices,
    weights: Floats,
    ends: Indices,
    values: Floats,
) -> None:
    for cell in range(start, stop):
        for link in range(len(links)):
            i, j, at = (
                cells[cell, links[link, 0]],
                cells[cell, links[link, 1]],
                cell * len(links) + link,
            )
            edge = plus(row(points, i), -1.0, row(points, j))
            ends[0, at], ends[1, at] = i, j
            values[at] = weights[cell] / dot(edge, edge) if dot(edge, edge) > 0 else 0.0


@kernel
def _moments(
    start: int,
    stop: int,
    starts: Indices,
    ends: Indices,
    w: Floats,
    x: Floats,
    u: Floats,
    m: Floats,
) -> None:
    for i in range(start, stop):
        a = b = c = ZERO
        for at in range(starts[i], starts[i + 1]):
            edge, change = times(-w[at], chord(x, i, ends[at])), chord(u, i, ends[at])
            a, b, c = plus(a, change[0], edge), plus(b, change[1], edge), plus(c, change[2], edge)
        m[i, 0, 0], m[i, 0, 1], m[i, 1, 0], m[i, 1, 1] = a[0], a[1], b[0], b[1]
        if x.shape[1] == 3:
            m[i, 0, 2], m[i, 1, 2], m[i, 2, 0], m[i, 2, 1], m[i, 2, 2] = (
                a[2],
                b[2],
                c[0],
                c[1],
                c[2],
            )


@kernel
def _forces(
    start: int,
    stop: int,
    starts: Indices,
    ends: Indices,
    w: Floats,
    x: Floats,
    m: Floats,
    shift: float,
    u: Floats,
    f: Floats,
) -> None:
    for i in range(start, stop):
        total = ZERO
        for at in range(starts[i], starts[i + 1]):
            j, ex, ey, ez = ends[at], 0.0, 0.0, 0.0
            for k in range(x.shape[1]):
                e = x[j, k] - x[i, k]
                ex += (m[i, 0, k] + m[j, 0, k] - shift * (k == 0)) * e
                ey += (m[i, 1, k] + m[j, 1, k] - shift * (k == 1)) * e
                if x.shape[1] == 3:
                    ez += (m[i, 2, k] + m[j, 2, k] - shift * (k == 2)) * e
            pull = (ex, ey, ez)
            if len(u):
                pull = plus(times(0.5, pull), -1.0, chord(u, i, j))
            total = plus(total, np.float64(w[at]), pull)
        f[i, 0], f[i, 1] = total[0], total[1]
        if x.shape[1] == 3:
            f[i, 2] = total[2]
