"""A move with a fixed amount of work: a good start, and then a few multigrid cycles."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices, mask_of, sum_rows, transformed_rows
from morphfem._core.jit import by_chunks, kernel, meanwhile, run
from morphfem._core.memory import Room, release_memory
from morphfem._core.storage import Stored
from morphfem.fem.laplacian import EdgeGraph
from morphfem.geometry import rotations as rot
from morphfem.mesh.graphs import components, with_values
from morphfem.mesh.lengths import nearest_sources
from morphfem.mesh.numbering import Numbering, local_order
from morphfem.motion.methods.affine_walls import can_be_affine
from morphfem.motion.methods.base import Method, Mover, Path, Solution
from morphfem.motion.methods.gradient_field import gradient_changes, gradients, gradients_transposed
from morphfem.motion.methods.laplace import Laplace
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.reach import reach_of
from morphfem.motion.methods.rotation_field import RotationField
from morphfem.motion.methods.wall_stretch import StretchFit, WallStretch
from morphfem.motion.methods.walls import WallFit, Walls
from morphfem.solvers.base import Solver, check_solver
from morphfem.solvers.fixed_point import Anderson
from morphfem.solvers.stationary import Stationary
from morphfem.solvers.system import System

# Single precision has room for a sum of such weights.
_STIFFEST = 1e34
# Rounds of refitting for each rigid motion, on meshes of up to this many nodes.
_REFITS, _MOST_FOR_REFITS = 6, 200_000
# Walls count as one body if together they are at most this many times the size of the largest.
_ONE_BODY = 2


@dataclass(frozen=True)
class Cycles(Method, Stored):
    """The fastest method: it carries the walls' rotation, stretch and shear into the volume.

    Each node starts from the motion of its nearest moved node. Multigrid cycles of the edge
    Laplacian then correct the rotations and the positions. A local rotation dies away near its
    feature, and an affine motion of all boundaries is reproduced. The method suits design loops,
    and is weak where a gap closes in one place or a body rotates very far. Its name is
    ``"cycles"``.

    Parameters
    ----------
    cycles : int, default 1
        The number of multigrid cycles for the positions. The rotations get half as many, rounded
        up. Both are solved for in full instead if the solver factorizes or is your own, or if there
        are ties or a rotational periodicity. So the solver changes the result.
    solver : {"auto", "direct", "multigrid"}, Direct, Multigrid or callable, default "auto"
        The linear solver. ``"auto"`` factorizes planar, thin and small meshes, and uses multigrid
        for the rest. A callable takes a SciPy matrix, and returns a function that applies an
        approximate inverse to a vector.
    orthogonal : bool or "auto", default "auto"
        Whether the wall layers keep their angles to the wall. Otherwise they are stretched and
        sheared with the walls as a whole, as an affine motion needs. ``"auto"`` is ``False`` if all
        boundaries can make one affine motion, and else ``True``.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.

    Examples
    --------
    >>> import morphfem as mf
    >>> mesh = mf.read("meshes/airfoil.su2")
    >>> pitch = {"airfoil": mf.Rotate(20, center=(0.25, 0))}
    >>> mf.deform(mesh, pitch, method=mf.Cycles(cycles=2)).quality.valid
    True
    """

    cycles: int = 1
    solver: Solver = "auto"
    orthogonal: bool | str = "auto"

    def __post_init__(self) -> None:
        checks.whole_number("cycles", self.cycles)
        check_solver(self.solver)
        if not (isinstance(self.orthogonal, str) and self.orthogonal == "auto"):
            checks.flag("orthogonal", self.orthogonal)

    def prepare(self, problem: Problem) -> Mover:
        return partial(CyclesMover(problem, self.solver), method=self)

    def operator(self, problem: Problem) -> sparse.csr_array:
        return Laplace().operator(problem)


class CyclesMover:
    """The set-up, which serves all options but the solver.

    The walls are fitted in the mesh's own numbering, and all other fields are in ``numbering``.
    """

    def __init__(self, problem: Problem, solver: Solver) -> None:
        problem.progress("setting up", 0)
        self.problem, points = problem, problem.mesh.points
        held = problem.held & problem.topology.used
        still = held & ~problem.driven
        if is_affine := can_be_affine(problem, still):
            still[:] = False  # A flat wall that stays is then one that moves by nothing.
        self.walls = walls = Walls(problem, held & ~still)
        parts = _joined_parts(problem, walls.nodes)
        self.stretch = WallStretch(problem, walls, is_affine, is_one_part=not parts.any())
        self._orthogonal = self.stretch.orthogonal()
        self._wall_points = points[walls.nodes]
        order, nearest = meanwhile(
            len(points),
            # Ties lead to solves in full, in which multigrid renumbers by itself.
            lambda: None if problem.constraints.ties else local_order(problem.lengths),
            partial(nearest_sources, problem.lengths, mask_of(len(points), walls.nodes)),
        )
        self.numbering = numbering = Numbering(order)
        self.constraints, self._nodes = (
            problem.constraints.renumbered(numbering),
            numbering.nodes(walls.nodes),
        )
        self.edge_graph = graph = EdgeGraph(
            numbering.graph(_couplings(problem)), numbering.inward(points)
        )
        del problem.lengths  # No move reads this large cache, and it is quickly built again.
        self.positions = Stationary.of(
            System(graph.couplings, self.constraints, graph.points), solver
        )
        self.reach = reach = reach_of(
            problem, walls.nodes, still, nearest, numbering, self.positions.solver
        )
        del nearest
        self.room = Room(points.size * (points.shape[1] + 1))
        """For the matrices and a field, or else for a cycle's vectors."""
        self.rotations = RotationField(
            problem, walls, parts, reach, numbering, self.positions, self.room
        )
        self._is_held = bool(still.any())
        self._refits = None
        is_cheap = self.positions.is_direct and len(points) <= _MOST_FOR_REFITS
        if is_cheap and self._is_held and not parts.any() and self._is_one_body():
            self._refits = self._rigid_refits()
        release_memory(len(points))

    def __call__(self, path: Path, method: Cycles) -> Solution:
        self.problem.progress("moving", 0)
        cycles, orthogonal = method.cycles, method.orthogonal
        if orthogonal == "auto":
            orthogonal = not self.stretch.is_affine
        stretch = (self._orthogonal if orthogonal else self.stretch).fit(path.end)
        fit = self.walls.fit(path.end, stretch.stretch)
        at_walls = self.walls.vectors(fit, path)
        end = self.numbering.inward(path.end)
        with self.room.lent() as room:
            vectors = self.spread(at_walls, end, cycles, room)
            matrices = gradients(vectors, self.stretch_shares, fit.stretch, room)
            displacement = self.numbering.outward(self.placed(matrices, end, cycles, room))
        move = _Move(self, cycles, stretch, fit, at_walls, vectors)
        method = replace(method, solver=self.positions.solver.solver, orthogonal=orthogonal)
        is_constrained = not self.problem.constraints.ties
        return Solution(displacement, method, move.jvp, move.vjp, _is_constrained=is_constrained)

    def spread(
        self, at_walls: Floats, end: Floats, cycles: int, room: Floats | None = None
    ) -> Floats:
        """Return the rotation vector of each node for those of the walls; this map is linear."""
        vectors = self.rotations(at_walls, (cycles + 1) // 2, room)
        if self._refits is not None:
            weights = self.rotations.mean_weights

            rigid = np.r_[weights @ at_walls, weights @ end[self._nodes]]
            vectors += (rigid @ self._refits).reshape(vectors.shape)
        return vectors

    def spread_transposed(
        self, d_vectors: Floats, d_end: Floats, cycles: int, room: Floats
    ) -> Floats:
        d_walls, turns = np.zeros(1), d_vectors.shape[1]
        if self._refits is not None:
            d_rigid = np.outer(self.rotations.mean_weights, self._refits @ d_vectors.ravel())
            d_end[self._nodes] += d_rigid[:, turns:]
            d_walls = d_rigid[:, :turns]
        return self.rotations.transposed(d_vectors, (cycles + 1) // 2, room) + d_walls

    def placed(
        self, matrices: Floats, end: Floats, cycles: int, room: Floats | None = None
    ) -> Floats:
        """Return the displacement whose gradient is near ``matrices``; this map is linear too."""

        start = self.reach.from_sources(end[self._nodes])
        run(_add_arms, len(end), *self._arms, matrices, out=(start,), cost=2)
        self.constraints.prescribe_in_place(start, end)
        return self.positions.balanced(
            partial(self.edge_graph.misfit, matrices), start, cycles, room
        )

    def placed_transposed(
        self, gradient: Floats, cycles: int, room: Floats
    ) -> tuple[Floats, Floats]:
        d_load, d_end = self.positions.transposed(gradient, cycles, room)
        by_chunks(lambda rows: np.multiply(rows, 0.5, out=rows), d_load)
        (count, dim), size = gradient.shape, gradient.size
        d_matrices = self.edge_graph.moments(d_load, room[:-size].reshape(count, dim, dim))
        del d_load
        d_start = self.constraints.project(d_end, room[-size:].reshape(count, dim))
        run(_add_arms_transposed, len(d_end), *self._arms, d_start, out=(d_matrices,), cost=2)
        d_end[self._nodes] += self.reach.to_sources(d_start)
        return d_matrices, d_end

    @property
    def stretch_shares(self) -> Floats:
        """How much of the walls' stretch each node gets."""
        return self.reach.near_shares() if self._is_held else self.reach.shares

    @property
    def _arms(self) -> tuple[Indices, Floats, Floats]:
        return self.reach.sources, self._wall_points, self.edge_graph.points

    def _is_one_body(self) -> bool:
        """Whether the mean motion of the walls is one that they could make as a rigid body.

        Walls that meet fixed ones cannot, and walls far apart can rotate alike without doing so.
        """
        if len(self.walls.support) > len(self.walls.nodes):
            return False
        count, wall = connected_components(self.walls.graph, directed=False)
        if count < 2:
            return True
        points, sizes = self._wall_points, np.bincount(wall)
        arms = points - (sum_rows(wall, points, count) / sizes[:, None])[wall]
        spreads = np.bincount(wall, (arms**2).sum(axis=1)) / sizes
        return bool(points.var(axis=0).sum() <= _ONE_BODY**2 * spreads.max())

    def _rigid_refits(self) -> Floats:
        """Return what further rounds of ``Laplace`` add to the rotations, for small rigid motions.

        The shape is ``(motions, nodes * components)``. Thin cells away from the walls need this:
        their long edges turn by more than the rotation that the Laplacian spreads.
        """
        graph, nodes, (count, dim) = self.edge_graph, self._nodes, self.edge_graph.points.shape
        constraints, identity = self.rotations.constraints, np.tile(np.eye(dim), (count, 1, 1))
        turns = constraints.components
        arms = self._wall_points - self.rotations.mean_weights @ self._wall_points
        scales, ends, starts = np.r_[np.ones(turns), np.full(dim, self.reach.size)], [], []
        for motion in np.diag(scales):
            end, at_walls = np.zeros((count, dim)), np.tile(motion[:turns], (len(arms), 1))
            end[nodes] = motion[turns:] + transformed_rows(
                rot.rotated(identity[nodes], at_walls), arms
            )
            ends.append(self.constraints.particular(end))
            starts.append(self.spread(at_walls, ends[-1], 1))

        def change(vectors: Floats, end: Floats) -> Floats:
            field = self.placed(rot.rotated(identity, vectors), end, 1)
            torques = rot.torques(identity, graph.moments(field))
            return constraints.project(
                rot.fit_spins(graph.rest_moments, identity, torques) - vectors
            )

        # All motions are mixed as one, so that the axes of the mesh do not matter.
        mixer, fields = Anderson(_REFITS), np.stack(starts)
        for _ in range(_REFITS):
            fields = mixer(fields, np.stack(list(map(change, fields, ends))))
        return (fields - starts).reshape(len(scales), -1) / scales[:, None]


@dataclass(frozen=True, eq=False)
class _Move:
    """One move's intermediate states, from which its derivatives follow."""

    mover: CyclesMover
    cycles: int
    stretch: StretchFit
    fit: WallFit
    at_walls: Floats
    vectors: Floats

    def jvp(self, d_end: Floats) -> Floats:
        mover, d_stretch = self.mover, self.stretch.change(d_end)
        d_walls = rot.spins_of(self.at_walls, self.fit.spins(d_end, d_stretch), inverse=True)
        d_end = mover.numbering.inward(d_end)
        d_vectors = mover.spread(d_walls, d_end, self.cycles)
        changes = gradient_changes(
            self.vectors, mover.stretch_shares, self.fit.stretch, d_vectors, d_stretch
        )
        return mover.numbering.outward(mover.placed(changes, d_end, self.cycles))

    def vjp(self, gradient: Floats) -> Floats:
        with self.mover.room.lent() as room:
            return self._vjp(self.mover.numbering.inward(gradient, copies=True), room)

    def _vjp(self, gradient: Floats, room: Floats) -> Floats:
        mover = self.mover
        d_matrices, d_end = mover.placed_transposed(gradient, self.cycles, room)
        d_vectors, d_stretch = gradients_transposed(
            self.vectors, mover.stretch_shares, self.fit.stretch, d_matrices
        )
        torques = rot.spins_of(
            -self.at_walls,
            mover.spread_transposed(d_vectors, d_end, self.cycles, room),
            inverse=True,
        )
        d_end = mover.numbering.outward(d_end)
        self.stretch.add_gradient(d_stretch + self.fit.add_gradient(torques, d_end), d_end)
        # The allowed part of a path's end is zero, and has no gradient.
        allowed = mover.problem.constraints.project(d_end, room[: d_end.size].reshape(d_end.shape))
        by_chunks(np.subtract, d_end, allowed, d_end)
        return d_end


def _couplings(problem: Problem) -> sparse.csr_array:
    """The matrix of ``Laplace`` in a third of its memory: scaled, rounded, and with no diagonal."""
    lengths, longest = problem.spring_lengths, problem.longest
    entries = np.empty(len(lengths), np.float32)
    by_chunks(
        lambda own, out: np.negative(np.square(longest / own).clip(max=_STIFFEST), out=out),
        lengths,
        entries,
    )
    return with_values(problem.lengths, entries)


def _joined_parts(problem: Problem, nodes: Indices) -> Indices:
    """Number the parts of the mesh that ``nodes`` are in; ties and periodic pairs join parts."""
    parts, pairs, ties = (
        problem.topology.parts,
        problem.constraints.periodicity,
        problem.constraints.ties,
    )
    rows, followed = ties.weights.nonzero()
    first, second = np.r_[pairs.dependent, ties.dependent[rows]], np.r_[pairs.independent, followed]
    joined = components(parts.max() + 1, parts[first], parts[second])
    return np.unique(joined[parts[nodes]], return_inverse=True)[1]


@kernel
def _add_arms(
    start: int, stop: int, sources: Indices, walls: Floats, x: Floats, matrices: Floats, u: Floats
) -> None:
    """Add the motion of each node about its source, if it has one."""
    for i in range(start, stop):
        for a in range(u.shape[1] * (sources[i] < len(walls))):
            for b in range(u.shape[1]):
                u[i, a] += matrices[i, a, b] * (x[i, b] - walls[sources[i], b])


@kernel
def _add_arms_transposed(
    start: int,
    stop: int,
    sources: Indices,
    walls: Floats,
    x: Floats,
    d_u: Floats,
    d_matrices: Floats,
) -> None:
    for i in range(start, stop):
        for a in range(x.shape[1] * (sources[i] < len(walls))):
            for b in range(x.shape[1]):
                d_matrices[i, a, b] += d_u[i, a] * (x[i, b] - walls[sources[i], b])
