"""Linear constraints on a nodal field: Dirichlet nodes, blocked directions, partners, ties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from morphfem._core.arrays import Floats, Indices, Mask, mask_of, require_32_bits
from morphfem._core.jit import by_chunks, kernel, run
from morphfem._core.ranks import ALONE, Ranks
from morphfem.constraints.ties import Ties
from morphfem.mesh.numbering import Numbering

# Normals closer than about 0.03 degrees are one normal, measured twice.
PARALLEL = 1e-7


@dataclass(frozen=True, eq=False)
class Periodicity:
    """Multipoint constraints ``u[dependent[i]] = rotations[i] @ u[independent[i]]``.

    A class is one independent node with all that depend on it.
    """

    dependent: Indices
    independent: Indices
    rotations: Floats

    @staticmethod
    def none(components: int) -> "Periodicity":
        return Periodicity(
            np.empty(0, int), np.empty(0, int), np.empty((0, components, components))
        )

    @staticmethod
    def of(nodes: Indices, classes: Indices, rotations: Floats) -> "Periodicity":
        """The inverse of ``members``; the first node of each class is the independent one."""
        _, firsts, which = np.unique(classes, return_index=True, return_inverse=True)
        rows = np.flatnonzero(firsts[which] != np.arange(len(nodes)))
        first = firsts[which[rows]]
        return Periodicity(
            nodes[rows], nodes[first], rotations[rows] @ rotations[first].swapaxes(1, 2)
        )

    def __len__(self) -> int:
        return len(self.dependent)

    def members(self) -> tuple[Indices, Indices, Floats]:
        """Return all nodes, independent ones first, with the class and the rotation of each."""
        independent, classes = np.unique(self.independent, return_inverse=True)
        same = np.tile(np.eye(self.rotations.shape[1]), (len(independent), 1, 1))
        own = np.arange(len(independent))
        return (
            np.r_[independent, self.dependent],
            np.r_[own, classes],
            np.vstack([same, self.rotations]),
        )

    def without(self, nodes: Mask) -> "Periodicity":
        members, classes, rotations = self.members()
        kept = ~nodes[members]
        return Periodicity.of(members[kept], classes[kept], rotations[kept])

    def within(self, nodes: Indices) -> "Periodicity":
        """Return the constraints among ascending ``nodes``, numbered by their place in those."""
        members, classes, rotations = self.members()
        kept = np.isin(members, nodes)
        return Periodicity.of(np.searchsorted(nodes, members[kept]), classes[kept], rotations[kept])

    def scalar(self) -> "Periodicity":
        """Return the same for a field that rotations leave as it is."""
        return Periodicity(self.dependent, self.independent, np.ones((len(self), 1, 1)))

    def with_partners(self, nodes: Mask) -> Mask:
        nodes = nodes.copy()
        nodes[self.independent[nodes[self.dependent]]] = True
        nodes[self.dependent] = nodes[self.independent]
        return nodes


class Constraints:
    """A linear space of nodal fields of shape ``(nodes, components)``.

    Fields vanish at ``dirichlet`` nodes and at their periodic partners. Node ``sliding[i]`` moves
    only in the range of ``projectors[i]``, on which partners must agree; ``blocking`` sees to that.
    The dependent nodes of ``ties`` have no partners. If one is a Dirichlet node, so are the nodes
    that it follows; otherwise it follows them in every direction.
    """

    ranks: Ranks = ALONE

    def __init__(
        self,
        dirichlet: Mask,
        components: int,
        sliding: Indices | None = None,
        projectors: Floats | None = None,
        periodicity: Periodicity | None = None,
        ties: Ties | None = None,
    ) -> None:
        periodicity = periodicity or Periodicity.none(components)
        if sliding is None or projectors is None:
            sliding, projectors = np.empty(0, int), np.empty((0, components, components))
        self.components = components
        dirichlet = periodicity.with_partners(dirichlet)
        self.ties = ties = ties or Ties.none(len(dirichlet))
        is_bound = dirichlet
        if ties:
            dirichlet = periodicity.with_partners(dirichlet | ties.followed_by(dirichlet))
            dirichlet[ties.dependent] = ties.weights_abs @ ~dirichlet == 0
            is_bound = dirichlet | ties.is_dependent
        self.dirichlet = dirichlet
        self.sliding: Indices = sliding[~is_bound[sliding]]
        self.projectors: Floats = projectors.compress(~is_bound[sliding], axis=0)
        kept = ~dirichlet[periodicity.dependent]
        self.periodicity = Periodicity(
            periodicity.dependent[kept], periodicity.independent[kept], periodicity.rotations[kept]
        )
        self._dirichlet_nodes = np.flatnonzero(dirichlet)

    @property
    def has_rotations(self) -> bool:
        """Whether a periodic pair rotates, and so mixes the components."""
        return not np.allclose(
            self.periodicity.rotations, np.eye(self.components), rtol=0, atol=1e-14
        )

    @property
    def leaves_nothing(self) -> bool:
        return not self.ranks.largest(not self.dirichlet.all())

    @property
    def is_scalar(self) -> bool:
        """Whether every component is constrained alike and apart from the others."""
        return len(self.sliding) == 0 and not self.has_rotations

    def renumbered(self, numbering: Numbering) -> "Constraints":
        """Return the same in another numbering, for which there must be no ties."""
        if numbering.order is None:
            return self
        assert not self.ties
        old, nodes = self.periodicity, numbering.nodes
        pairs = Periodicity(nodes(old.dependent), nodes(old.independent), old.rotations)
        return Constraints(
            numbering.inward(self.dirichlet),
            self.components,
            nodes(self.sliding),
            self.projectors,
            pairs,
        )

    def project(self, field: Floats, out: Floats | None = None) -> Floats:
        """Return the nearest allowed field; this map is its own transpose."""
        copy = np.empty(np.shape(field)) if out is None else out
        by_chunks(np.copyto, copy, field)
        return self.project_in_place(copy)

    def project_in_place(self, field: Floats) -> Floats:
        if self.ties:
            # The nearest field leaves each dependent node by as much as it pulls on the others.
            ties, (weights, solve) = self.ties, self._tie_system
            gaps = field[ties.dependent].ravel() - weights @ field.ravel()
            field += (weights.T @ solve(gaps)).reshape(field.shape)
            return ties.completed(self.independent.project_in_place(field))
        held = self._dirichlet_nodes
        run(_clear_rows, len(held), held, out=(field,), cost=2)
        if self.periodicity:
            nodes, mean = self._class_means
            field[nodes] = (mean @ field[nodes].ravel()).reshape(-1, self.components)
        if len(self.sliding):
            run(_project, len(self.sliding), self.sliding, self.projectors, out=(field,))
        return field

    def prescribe_in_place(self, field: Floats, prescribed: Floats) -> None:
        """Keep the allowed part of ``field``, and add a field that has no such part."""
        self.project_in_place(field)
        if self.ties or self.periodicity:
            field += prescribed
        else:
            for nodes in (self._dirichlet_nodes, self.sliding):
                run(_add_rows, len(nodes), nodes, prescribed, out=(field,), cost=5)

    def particular(self, field: Floats) -> Floats:
        """Return the field with these prescribed values, the ties kept, and no allowed part."""
        if not self.ties:
            return field
        field = self.ties.completed(field.copy())
        return field - self.project(field)

    def particular_transposed(self, field: Floats) -> Floats:
        return self.ties.gathered(field - self.project(field)) if self.ties else field

    @cached_property
    def independent(self) -> "Constraints":
        """The same for the nodes that follow no others; the dependent ones are held."""
        if not self.ties:
            return self
        dirichlet = self.dirichlet | self.ties.is_dependent
        return Constraints(
            dirichlet, self.components, self.sliding, self.projectors, self.periodicity
        )

    @cached_property
    def _tie_system(self) -> tuple[sparse.csr_array, Callable[[Floats], Floats]]:
        basis = self.independent.basis
        halves = sparse.kron(self.ties.weights, sparse.eye_array(self.components), "csr") @ basis
        matrix = sparse.eye_array(halves.shape[0]) + halves @ halves.T
        return sparse.csr_array(halves @ basis.T), splu(matrix.tocsc()).solve

    @cached_property
    def basis(self) -> sparse.csr_array:
        """Orthonormal columns that span the allowed fields, flattened node by node; no ties."""
        count, periodicity, kept = (
            len(self.dirichlet),
            self.periodicity,
            np.flatnonzero(~self.dirichlet),
        )
        axes = np.tile(np.eye(self.components), (count, 1, 1))
        values, vectors = np.linalg.eigh(self.projectors)
        axes[self.sliding] = vectors * (values > 0.5)[:, None, :]
        axes[periodicity.dependent] = periodicity.rotations @ axes[periodicity.independent]
        root = self._roots()[kept]
        axes = axes[kept] / np.sqrt(np.bincount(root)[root])[:, None, None]
        matrix = block_matrix(kept, root, axes, (count, count))
        return matrix[:, np.unique(matrix.indices)]

    @property
    def node_basis(self) -> sparse.csr_array:
        """One column for each free independent node, with ones at it and its partners."""
        root = self._roots()
        is_root = ~self.dirichlet & (root == np.arange(len(root)))
        columns = (np.cumsum(is_root, dtype=np.int32) - 1)[root[~self.dirichlet]]
        starts = np.concatenate([[0], np.cumsum(~self.dirichlet)], dtype=np.int32)
        shape = (len(root), is_root.sum())
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape)

    def _roots(self) -> Indices:
        root = np.arange(len(self.dirichlet), dtype=np.int32)
        root[self.periodicity.dependent] = self.periodicity.independent
        return root

    @cached_property
    def _class_means(self) -> tuple[Indices, sparse.csr_array]:
        nodes, classes, rotations = self.periodicity.members()
        rows, scales = np.arange(len(nodes)), 1 / np.bincount(classes)[classes, None, None]
        spread, mean = (
            block_matrix(rows, classes, rotations * s, (len(rows),) * 2) for s in (1, scales)
        )
        return nodes, spread @ mean.T


def blocking(
    dirichlet: Mask,
    nodes: Indices,
    blocked: Floats,
    periodicity: Periodicity,
    ties: Ties | None = None,
) -> Constraints:
    """Return the constraints in which ``nodes[i]`` cannot move in the range of ``blocked[i]``.

    That is a sum of outer products of unit normals. A node may come several times, as where two
    planes meet, and periodic partners block each other's directions.
    """
    components = blocked.shape[1]
    every = np.unique(np.concatenate([nodes, periodicity.dependent, periodicity.independent]))
    root, rotation = np.arange(len(every)), np.tile(np.eye(components), (len(every), 1, 1))
    rows, at = np.searchsorted(every, periodicity.dependent), np.searchsorted(every, nodes)
    root[rows], rotation[rows] = (
        np.searchsorted(every, periodicity.independent),
        periodicity.rotations,
    )
    total = np.zeros_like(rotation)
    np.add.at(total, root[at], rotation[at].swapaxes(1, 2) @ blocked @ rotation[at])
    strengths, axes = np.linalg.eigh(total)
    is_open = (strengths < PARALLEL)[root]
    slides = ~is_open.all(axis=1)
    axes = (rotation @ axes[root] * is_open[:, None, :])[slides]
    dirichlet = dirichlet | mask_of(len(dirichlet), every[~is_open.any(axis=1)])
    return Constraints(
        dirichlet, components, every[slides], axes @ axes.swapaxes(1, 2), periodicity, ties
    )


def block_matrix(
    rows: Indices, columns: Indices, blocks: Floats, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return a matrix with ``blocks[i]`` at ``(rows[i], columns[i])``; ``shape`` counts blocks."""
    height, width = blocks.shape[1:]
    require_32_bits(max(shape[0] * height, shape[1] * width, blocks.size), "unknowns")
    block, i, j = np.nonzero(blocks)
    at = (
        (rows[block] * height + i).astype(np.int32),
        (columns[block] * width + j).astype(np.int32),
    )
    return sparse.csr_array((blocks[block, i, j], at), (shape[0] * height, shape[1] * width))


@kernel
def _project(start: int, stop: int, nodes: Indices, projectors: Floats, field: Floats) -> None:
    size = field.shape[1]
    for i in range(start, stop):
        node = nodes[i]
        x, y, z = field[node, 0], field[node, 1], field[node, size - 1]
        for a in range(size):
            last = projectors[i, a, 2] * z if size == 3 else 0.0
            field[node, a] = projectors[i, a, 0] * x + projectors[i, a, 1] * y + last


@kernel
def _clear_rows(start: int, stop: int, nodes: Indices, field: Floats) -> None:
    for node in nodes[start:stop]:
        for k in range(field.shape[1]):
            field[node, k] = 0


@kernel
def _add_rows(start: int, stop: int, nodes: Indices, values: Floats, field: Floats) -> None:
    for node in nodes[start:stop]:
        for k in range(field.shape[1]):
            field[node, k] += values[node, k]
