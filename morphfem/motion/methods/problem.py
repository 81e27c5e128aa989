"""A mesh with its conditions, and what the methods share in moving it."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask, Progress, mask_of, read_only
from morphfem._core.jit import exact_kernel, run
from morphfem._core.memory import mostly_zeros
from morphfem._core.ranks import Ranks
from morphfem.constraints.conditions import Conditions
from morphfem.constraints.linear import Constraints, block_matrix
from morphfem.constraints.ties import TieFit
from morphfem.errors import InputError, place
from morphfem.geometry.validity import Validity
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.base import group_mask, topology_of
from morphfem.mesh.graphs import edge_means
from morphfem.mesh.lengths import distance_from, edge_lengths, shortest_edges


class Problem:
    """Everything here is computed from the original mesh, on first use."""

    def __init__(self, conditions: Conditions, progress: Progress) -> None:
        self.conditions, self.progress = conditions, progress
        self.mesh, self.topology = conditions.mesh, topology_of(conditions.mesh)
        self.moved, self.constraints = conditions.moved, conditions.constraints
        prescription, self._mismatch = self._periodic_images()
        if conditions.along:
            prescription = self._only_components() @ prescription
        self._entries = np.flatnonzero(np.diff(prescription.indptr))
        """The entries of a flat field that ``_prescription`` gives."""
        self._prescription = prescription[self._entries]

        self._fit = TieFit(conditions.prescribed_ties, conditions.called, conditions.joins.reversed)

    def constrained(self, constraints: Constraints) -> "Problem":
        """Return the same problem with other directions for the sliding nodes."""
        other = copy(self)
        other.constraints = constraints
        return other

    @property
    def dirichlet(self) -> Mask:
        return read_only(self.constraints.dirichlet)

    @cached_property
    def held(self) -> Mask:
        """The Dirichlet nodes, and those that are moved along one direction."""
        return self.dirichlet | mask_of(len(self.dirichlet), self.conditions.guided.nodes)

    @cached_property
    def validity(self) -> Validity:
        return Validity(self.mesh, tied=self.conditions.joins.tied_nodes)

    @cached_property
    def driven(self) -> Mask:
        """The moved nodes, and the Dirichlet nodes that follow them."""
        nodes = self._entries // self.mesh.dim
        driven = self._fit.reached(mask_of(len(self.mesh.points), nodes))
        ties = self.constraints.ties
        driven[ties.dependent] = (ties.weights_abs @ driven > 0) & self.dirichlet[ties.dependent]
        return driven

    @cached_property
    def lengths(self) -> sparse.csr_array:
        """The graph of edges with their original lengths."""
        return edge_lengths(self.topology, self.mesh.points)

    @cached_property
    def sizes(self) -> Floats:
        """The shortest edge at each node."""
        return shortest_edges(self.lengths)

    @cached_property
    def longest(self) -> float:
        """The length of the longest edge."""
        return self.ranks.largest(self.lengths.data.max())

    @property
    def ranks(self) -> Ranks:
        return self.constraints.ranks

    @property
    def edge_shares(self) -> Floats | float:
        """The part of each edge of ``lengths`` that is this rank's."""
        return 1.0

    @property
    def spring_lengths(self) -> Floats:
        """The values of ``lengths``, in which collapsed edges are short, not zero."""
        graph = self.lengths
        if not self.ranks.largest(not graph.data.all()):
            return graph.data
        sizes = np.minimum(self.sizes, self.longest)
        return np.where(graph.data > 0, graph.data, 1e-4 * edge_means(graph, sizes))

    @cached_property
    def wall_distance(self) -> Floats:
        """The distance of each node from the walls; on them it is half an edge, not zero."""
        distance = self._distance_from_walls()
        reached = np.isfinite(distance)
        distance[~reached] = self.ranks.largest(distance[reached].max(initial=0))
        return np.maximum(distance, np.minimum(self.sizes, self.longest) / 2)

    def _distance_from_walls(self) -> Floats:
        walls = self.conditions.walls | mask_of(len(self.mesh.points), self.conditions.guided.nodes)
        return distance_from(self.lengths, walls)

    def check(self, displacement: Floats, known: Verdict | None = None) -> Verdict:
        """Return the verdict on the displaced mesh, which may be ``known`` already."""
        old = self.mesh.points.ravel()
        moves = np.broadcast_to(np.asarray(displacement, float), self.mesh.points.shape).ravel()
        if known and all(run(_is_sum, len(old), old, moves, known.points.ravel(), cost=0.1)):
            return known
        points = np.empty(self.mesh.points.shape)
        run(_add, len(old), old, moves, out=(points.ravel(),), cost=0.1)
        return self.validity.check(points)

    def prescribe(self, displacement: Floats) -> Floats:
        """Turn one row for each moved node into a field; what is joined to them moves along."""
        field = mostly_zeros(self.mesh.points.shape)
        field.ravel()[self._entries] = self._prescription @ displacement.ravel()
        return self.constraints.particular(self._fit(field))

    def prescribe_transposed(self, field: Floats) -> Floats:
        field = self._fit.transposed(self.constraints.particular_transposed(field))
        return (self._prescription.T @ field.ravel()[self._entries]).reshape(-1, self.mesh.dim)

    def check_periodic(self, displacement: Floats) -> None:
        """Raise if two moved nodes are periodic partners and would no longer match."""
        nodes, mismatch = self._mismatch
        gaps = np.abs(mismatch @ displacement.ravel()).reshape(-1, self.mesh.dim).max(axis=1)
        if len(nodes) == 0:
            return
        excess = gaps - 1e-3 * self.sizes[nodes] - 1e-5 * np.abs(displacement).max()
        if excess.max() > 0:
            raise InputError(
                f"the motion is not periodic: the node at "
                f"{place(self.mesh.points[nodes[excess.argmax()]])} and its periodic partner "
                f"would part by {gaps[excess.argmax()]:.3g}. Move both alike."
            )

    def _only_components(self) -> sparse.csr_array:
        """The map that leaves of a field what is prescribed."""
        count, conditions = len(self.mesh.points), self.conditions
        nodes, maps = conditions.guided.prescription(conditions.planes)
        kept = ~group_mask(self.mesh, set(conditions.moving) - dict(conditions.along).keys())[nodes]
        nodes, changes = nodes[kept], maps[kept] - np.eye(self.mesh.dim)
        return sparse.eye_array(count * self.mesh.dim, format="csr") + block_matrix(
            nodes, nodes, changes, (count, count)
        )

    def _periodic_images(self) -> tuple[sparse.csr_array, tuple[Indices, sparse.csr_array]]:
        """The map from moved rows to a field, and the one to the mismatch of moved partners."""
        count, dim, rows = len(self.mesh.points), self.mesh.dim, np.arange(len(self.moved))
        identity = np.broadcast_to(np.eye(dim), (len(rows), dim, dim))
        own = block_matrix(self.moved, rows, identity, (count, len(rows)))
        if not self.conditions.periodicity:
            return own, (rows[:0], own[:0])
        nodes, classes, rotations = self.conditions.periodicity.members()
        is_moved = mask_of(count, self.moved)[nodes]
        fractions = is_moved / np.maximum(np.bincount(classes, is_moved), 1)[classes]
        shape = (count, classes.max() + 1)
        mean = block_matrix(nodes, classes, rotations * fractions[:, None, None], shape).T @ own
        images = block_matrix(nodes, classes, rotations * ~is_moved[:, None, None], shape) @ mean
        moved = nodes[is_moved]
        expected = block_matrix(moved, classes[is_moved], rotations[is_moved], shape) @ mean
        mismatch = (own - expected)[(moved[:, None] * dim + np.arange(dim)).ravel()]
        return own + images, (moved, mismatch)


@exact_kernel
def _add(start: int, stop: int, points: Floats, moves: Floats, total: Floats) -> None:
    """Unlike a sum, this keeps a -0.0 that does not move, which its file has too."""
    for i in range(np.uint64(start), np.uint64(stop)):
        total[i] = points[i] - (0.0 - moves[i])


@exact_kernel
def _is_sum(start: int, stop: int, first: Floats, second: Floats, total: Floats) -> bool:
    is_sum = True
    for i in range(np.uint64(start), np.uint64(stop)):
        is_sum &= first[i] + second[i] == total[i]
    return is_sum
