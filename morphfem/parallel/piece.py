"""One rank's cells as the ``Problem`` that the serial methods work on."""

from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from morphfem._core.arrays import Floats, Progress
from morphfem.constraints.linear import Constraints
from morphfem.geometry.intersections import Boundary, Crossings
from morphfem.geometry.validity import Validity
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.graphs import rows_of
from morphfem.mesh.lengths import shortest_edges
from morphfem.motion.methods.base import Path
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.walls import WallFit, Walls, rotation_constraints, walls_of
from morphfem.parallel.boomeramg import BoomerAMG
from morphfem.parallel.constraints import SharedConstraints
from morphfem.parallel.libraries import MPI
from morphfem.parallel.skin import Skin


class Piece(Problem):
    """``whole`` is the problem on the skin. Whatever is computed on first use is collective."""

    def __init__(self, validity: Validity, skin: Skin, whole: Problem, progress: Progress) -> None:
        self.validity, self.skin, self.whole, self.progress = validity, skin, whole, progress
        self.mesh, self.topology, self.conditions = (
            validity.reference,
            validity.topology,
            whole.conditions,
        )
        skin.halo.preconditioners = (BoomerAMG, partial(BoomerAMG, has_blocks=True))
        # A part that nothing holds stays as a whole, and the skin has only its outside.
        is_live = ~whole.dirichlet | whole.conditions.walls
        self._idle = ~np.isin(skin.parts, whole.topology.parts[is_live])
        self.constraints = self.shared(whole.constraints)
        self.held, self.driven = self.constraints.dirichlet, skin.on_piece(whole.driven)

    def shared(self, constraints: Constraints) -> SharedConstraints:
        return SharedConstraints(constraints, self.skin, self._idle)

    @cached_property
    def sizes(self) -> Floats:
        return self.skin.halo.combined(shortest_edges(self.lengths), MPI.MIN)

    @cached_property
    def edge_shares(self) -> Floats:  # type: ignore[override]
        graph, halo = self.topology.adjacency, self.skin.halo
        rows, shares = rows_of(graph), np.ones(graph.nnz)
        on_cut = np.flatnonzero(halo.is_shared[rows] & halo.is_shared[graph.indices])
        # Each rank lists an edge once from each end.
        shares[on_cut] = 2 / halo.copies(np.column_stack([rows[on_cut], graph.indices[on_cut]]))
        return shares

    def _distance_from_walls(self) -> Floats:
        """Search again from what the other ranks have found, until that changes nothing."""
        halo, graph, count = self.skin.halo, self.lengths, len(self.mesh.points)
        distance = np.where(self.skin.on_piece(self.conditions.walls), 0, np.inf)
        sources = np.flatnonzero(distance == 0)
        while halo.largest(len(sources)):
            if len(sources):
                # One more node, with an edge to each source that is as long as its way so far.
                arrays = (
                    np.r_[graph.data, distance[sources]],
                    np.r_[graph.indices, sources],
                    np.r_[graph.indptr, graph.nnz + len(sources)],
                )
                extended = sparse.csr_array(
                    (arrays[0], *(x.astype(np.int32) for x in arrays[1:])), (count + 1,) * 2
                )
                distance = np.minimum(
                    distance, dijkstra(extended, indices=count, min_only=True)[:-1]
                )
            own, distance = distance, halo.combined(distance.copy(), MPI.MIN)
            sources = np.flatnonzero(distance < own)
        return distance

    def check(self, displacement: Floats, known: Verdict | None = None) -> "SharedVerdict":
        points, ranks = self.mesh.points + displacement, self.ranks
        if isinstance(known, SharedVerdict) and not ranks.largest(
            not np.array_equal(known.points, points)
        ):
            return known
        own = self.validity.check(points)
        least = ranks.least(np.array(own.least))
        given = {item.name: getattr(own, item.name) for item in fields(own)}
        return SharedVerdict(
            **given,
            piece=self,
            own=own,
            least_of_all=least,
            count=int(ranks.total(len(own.inverted))),
        )

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self.skin.mesh, np.ones(1, int), np.zeros(len(self.skin.mesh.points), bool))

    def path(self, whole: Path) -> "PiecePath":
        return PiecePath(self, self.skin.on_piece(whole.end), whole.arcs, whole=whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedVerdict(Verdict):
    """Its arrays are of this rank's cells, and what it concludes holds for the whole mesh."""

    piece: Piece
    own: Verdict
    least_of_all: Floats
    count: int
    """Of all inverted cells."""

    @property
    def valid(self) -> bool:
        return self.count == 0 and len(self.crossed) == 0

    @cached_property
    def least(self) -> tuple[float, float, float]:
        worst, before, each = self.least_of_all.tolist()
        return worst, before, each

    @cached_property
    def crossings(self) -> Crossings:
        return self.piece.boundary.crossings(self.piece.skin.gathered(self.points))


@dataclass(frozen=True, eq=False, kw_only=True)
class PiecePath(Path):
    whole: Path

    def at(self, fraction: float) -> Floats:
        assert isinstance(self.problem, Piece)
        return self.problem.skin.on_piece(self.whole.at(fraction))


class _SharedWalls:
    """Stands in for ``Walls``. Every rank fits all rotations, and keeps its own."""

    def __init__(self, piece: Piece) -> None:
        self.skin, self.whole = piece.skin, Walls(piece.whole)
        self.nodes, self.places = piece.skin.among(self.whole.nodes)

    def fit(self, end: Floats) -> "_SharedFit":
        return _SharedFit(self, self.whole.fit(self.skin.gathered(end)))

    def vectors(self, fit: "_SharedFit", path: PiecePath) -> Floats:
        return self.whole.vectors(fit.whole, path.whole)[self.places]


@dataclass(frozen=True, eq=False)
class _SharedFit:
    walls: _SharedWalls
    whole: WallFit

    @property
    def rotations(self) -> Floats:
        return self.whole.rotations[self.walls.places]

    def spins(self, d_end: Floats) -> Floats:
        return self.whole.spins(self.walls.skin.gathered(d_end))[self.walls.places]

    def add_gradient(self, torques: Floats, d_end: Floats) -> None:
        skin, field = self.walls.skin, np.zeros((len(d_end), torques.shape[1]))
        field[self.walls.nodes] = torques
        gradient = np.zeros_like(skin.mesh.points)
        self.whole.add_gradient(skin.gathered(field)[self.whole.walls.nodes], gradient)
        d_end[skin.nodes] += gradient[skin.rows]


walls_of.register(Piece, _SharedWalls)  # type: ignore[arg-type]
rotation_constraints.register(Piece, lambda piece: piece.shared(rotation_constraints(piece.whole)))
