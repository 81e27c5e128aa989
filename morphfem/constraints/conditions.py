"""The role of each node in an operation. Every operation asks here."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices, Mask, mask_of
from morphfem._core.jit import meanwhile
from morphfem.constraints.boundary import BoundaryTopology, group_boundary, mesh_boundary
from morphfem.constraints.components import Components, Directions, anchors
from morphfem.constraints.joins import Joins
from morphfem.constraints.linear import Constraints, Periodicity, blocking
from morphfem.constraints.model import held_nodes
from morphfem.constraints.periodic import (
    Displacement,
    Pairing,
    is_ambiguous,
    join_pairings,
    pair_groups,
)
from morphfem.constraints.planes import flat_directions, front_and_back
from morphfem.constraints.slip import Slip, Surface, freedom
from morphfem.constraints.surface import SlipSurface
from morphfem.constraints.ties import Ties
from morphfem.errors import InputError, counted, place
from morphfem.mesh.base import Groups, group_mask, group_names, topology_of
from morphfem.mesh.builder import rows_by_value
from morphfem.mesh.declarations import Declaration
from morphfem.mesh.graphs import components
from morphfem.mesh.groups import nodes_in_order
from morphfem.mesh.mesh import Mesh

Pair = tuple[str, str] | tuple[str, str, Displacement]
Pairs = Iterable[Pair]

_log = logging.getLogger("morphfem")


@dataclass(frozen=True, eq=False)
class Conditions:
    """A mesh, and the names of its groups in each role. Build one with ``conditions_on``.

    Moved wins over fixed, and fixed over sliding. A motion asks for ``constraints``, in which
    every boundary that nothing names stays. Smoothing asks for ``slip``, in which it slides.
    """

    mesh: Mesh
    moving: Sequence[str] = ()
    fixed: Sequence[str] = ()
    sliding: Sequence[str] = ()
    periodic: Sequence[Pair] = ()
    free: Sequence[str] = ()
    feature_angle: float = 30
    boundary: str = "slide"
    """Whether, in ``slip``, the boundary may ``"slide"`` or is ``"fixed"``."""
    group: Sequence[str] | None = None
    """The part of the boundary that ``slip`` is for, if not the whole mesh."""
    kept: Mask | None = None
    """Further nodes that stay."""
    tied: Sequence[tuple[str, str]] = ()
    declared: bool = True
    known_joins: Joins | None = None
    """The joins, if other conditions with the same nodes have found them already."""
    along: Directions = ()
    """Those of the moving groups that are moved along one direction, and are free across it."""

    def keeping(self, nodes: Mask) -> "Conditions":
        """Return the same conditions, with more nodes that stay."""
        kept = nodes if self.kept is None else self.kept | nodes
        return replace(self, kept=kept, known_joins=self.joins)

    def arguments(self, *roles: str) -> dict[str, Any]:
        return {role: getattr(self, role) for role in roles}

    @property
    def open(self) -> list[str]:
        """The free and periodic groups, which may move in any direction."""
        return [*self.free, *(name for pair in self.periodic for name in pair[:2])]

    @cached_property
    def joins(self) -> Joins:
        return self.known_joins or Joins(self.mesh, self.tied, self.declared)

    @cached_property
    def slides(self) -> list[str]:
        """The sliding groups, with the planes that the file declares and the call leaves alone."""
        taken = {*self.moving, *self.fixed, *self.sliding, *self.open}
        names = [name for item in self._declared("plane") for name in item._groups]
        return [*self.sliding, *(name for name in names if name in self.mesh.groups.keys() - taken)]

    @property
    def is_enclosed(self) -> bool:
        """Whether every boundary is prescribed or slides."""
        return not (
            self.along or self.open or self.joins.interfaces or self.ties or self.prescribed_ties
        )

    @cached_property
    def called(self) -> Mask:
        """The nodes that the call moves or fixes, in every direction."""
        partly = dict(self.along)
        return group_mask(
            self.mesh, [*(name for name in self.moving if name not in partly), *self.fixed]
        )

    @cached_property
    def components(self) -> list[Components]:
        """The nodes and directions of each entry of ``along``."""
        found = [Components.of(self.mesh, *entry, self.periodicity) for entry in self.along]
        if any(self.joins.tied_nodes[part.nodes].any() for part in found):
            raise InputError(
                "Along cannot move tied or hanging nodes; give their whole displacement"
            )
        return found

    @cached_property
    def guided(self) -> Components:
        """All of ``components``."""
        return Components.joined(self.components, self.mesh.dim)

    @cached_property
    def ties(self) -> Ties:
        """The ties whose dependent node is not prescribed."""
        batches = (ties.rows(~self.called[ties.dependent]) for ties in self._ties)
        return Ties.resolved(batches, len(self.called))

    @cached_property
    def prescribed_ties(self) -> Ties:
        """The other ties, in which the nodes that are followed have to follow instead."""
        own = [ties.rows(self.called[ties.dependent]) for ties in self._ties]
        weights = sparse.vstack([self.ties.weights[:0], *(ties.weights for ties in own)], "csr")
        dependent = np.concatenate([self.ties.dependent[:0], *(ties.dependent for ties in own)])
        return Ties(dependent, weights).through(self.ties)

    @cached_property
    def moved(self) -> Indices:
        """The nodes of the moving groups in order, each once."""
        return nodes_in_order(self.mesh, self.moving)

    @cached_property
    def named(self) -> Mask:
        """The moved and fixed nodes, and those that belong to no cell."""
        named = self.called | ~topology_of(self.mesh).used
        for item in self._declared("cut"):
            named[item.nodes] = True
        return named if self.kept is None else named | self.kept

    @cached_property
    def pairings(self) -> list[Pairing]:
        pairings = [pair_groups(self.mesh, *pair) for pair in self.periodic]
        for pair, pairing in zip(self.periodic, pairings, strict=True):
            if len(pair) == 2 and is_ambiguous(self.mesh, pairing):
                _log.warning(
                    "%r and %r are straight lines, which match by more than one rotation. If this "
                    "is a sector, name its own: periodic=[(%r, %r, Rotate(...))].",
                    *pair,
                    *pair,
                )
        return pairings

    @property
    def periodicity(self) -> Periodicity:
        return self._periodic[0]

    def dirichlet(self, released: Sequence[Mask] = ()) -> Mask:
        """Return ``named``, and the nodes of every boundary face that no one group releases.

        The sliding, free and periodic groups release faces, and so does each of ``released``.
        """
        topology, dirichlet = topology_of(self.mesh), self.named.copy()
        masks = [*released, *(mask | dirichlet for mask in self._released)]
        # The two sides of a baffle may share their nodes, and then pass for an inner face.
        baffles = [faces for item in self._declared("baffle") for faces in item._elements.values()]
        if not masks:
            return dirichlet | topology.on_boundary | mask_of(len(dirichlet), *baffles)
        for faces in (*topology.boundary.values(), *baffles):
            # One group at a time: in a mesh one cell thick, every face lies in front plus back.
            dirichlet[faces[~np.any([mask[faces].all(axis=1) for mask in masks], axis=0)]] = True
        return dirichlet

    @cached_property
    def walls(self) -> Mask:
        """The Dirichlet nodes from which stiffness is measured."""
        topology = topology_of(self.mesh)
        own = (self.dirichlet() | self.prescribed_ties.followed_by(self.called)) & topology.used
        # A part that has none of its own is carried by its periodic partners.
        has_own = mask_of(len(own), topology.parts[own])[topology.parts]
        return own | (self.periodicity.with_partners(own) & ~has_own)

    @property
    def planes(self) -> tuple[Indices, Floats]:
        """Nodes, perhaps repeated, with the directions that a plane or a line blocks."""
        flat = [(nodes, normals) for _, nodes, normals in self._sliding if normals is not None]
        blocked = [
            np.broadcast_to(normals, (len(nodes), *normals.shape)) for nodes, normals in flat
        ]
        none = np.empty((0, self.mesh.dim, self.mesh.dim))
        return np.concatenate([np.empty(0, int), *(n for n, _ in flat)]), np.vstack(
            [none, *blocked]
        )

    @property
    def curved(self) -> list[str]:
        """The sliding groups that lie in no plane."""
        return [name for name, _, normals in self._sliding if normals is None]

    @cached_property
    def surface(self) -> SlipSurface | None:
        """The surfaces of the sliding groups that are curved."""
        if not (names := self.curved):
            return None
        mesh, open_nodes = self.mesh, group_mask(self.mesh, [*self.open, *dict(self.along)])
        return SlipSurface(
            group_boundary(mesh, names),
            mesh.points,
            self.feature_angle,
            open_nodes=open_nodes,
            is_rounded=True,
        )

    @cached_property
    def constraints(self) -> Constraints:
        """The displacements that a motion may add to the prescribed one."""
        topology = topology_of(self.mesh)
        # The joins need the boundary, and the parts need the edges.
        (periodicity, *on_axis), part = meanwhile(
            topology.node_count, lambda: self._periodic, lambda: topology.parts
        )
        surface = self.surface
        parts: list[Any] = [self.planes, on_axis, self.guided.blocked]
        if surface is not None:
            # Partners estimate one normal from opposite sides; both would block two ways.
            own = ~np.isin(
                surface.nodes,
                periodicity.dependent[np.isin(periodicity.independent, surface.nodes)],
            )
            parts.append((surface.nodes[own], np.eye(surface.dim) - surface.projectors[own]))
        # Parts that nothing holds, not even through a periodic pair, have no reason to move.
        tied, followed = self.ties.weights.nonzero()
        first, second = (
            np.r_[periodicity.dependent, self.ties.dependent[tied]],
            np.r_[periodicity.independent, followed],
        )
        part = components(part.max() + 1, part[first], part[second])[part]
        is_held, is_guided = (
            mask_of(part.max() + 1, part[own])[part] for own in (self.walls, self.guided.nodes)
        )
        dirichlet = self.walls | ~(is_held | is_guided) | self.named
        nodes, blocked = map(np.concatenate, zip(*parts, strict=True))
        if self.along:
            loose = mask_of(len(part), self.guided.nodes) & ~is_held
            dirichlet[anchors(self.mesh.points, part, nodes, blocked, loose)] = True
        return blocking(dirichlet, nodes, blocked, periodicity, self.ties)

    @cached_property
    def _sliding_parts(self) -> list[tuple[str, Indices, Floats | None]]:
        """As ``_sliding``, but a group that is not flat is split into its connected parts."""
        found = [entry for entry in self._sliding if entry[2] is not None]
        for name, nodes, _ in (entry for entry in self._sliding if entry[2] is None):
            edges = topology_of(self.mesh).adjacency[nodes][:, nodes].nonzero()
            for rows in rows_by_value(components(len(nodes), *edges)).values():
                found.append((name, nodes[rows], flat_directions(self.mesh.points[nodes[rows]])))
        return found

    def departures(self, displacement: Floats) -> list[str]:
        """Return a note for each sliding plane that prescribed nodes leave."""
        notes = []
        for name, nodes, normals in self._sliding_parts:
            if normals is not None:
                distances = np.linalg.norm(displacement[nodes] @ normals, axis=1)
                # The normal itself may have only six digits.
                noise = distances.max() and 1e-5 * max(displacement.max(), -displacement.min())
                if count := int((distances > noise).sum()):
                    where = place(self.mesh.points[nodes[distances.argmax()]])
                    notes.append(
                        f"the motion takes {counted(count, 'node')} off the sliding plane "
                        f"{name!r}, by up to {distances.max():.3g} near {where}"
                    )
        return notes

    def mismatches(self, points: Floats) -> list[str]:
        """Return a note for each periodic pair that does not match at ``points``."""
        return [
            f"the periodic groups {pair[0]!r} and {pair[1]!r} do not match in the given points"
            for pair, pairing in zip(self.periodic, self.pairings, strict=True)
            if pairing.has_parted(self.mesh.points, points)
        ]

    def matching(self, nodes: Indices) -> Constraints:
        """Return the displacements of some ``nodes`` that keep the periodic pairs matching."""
        periodicity, on_axis, blocked = self._periodic
        own = np.isin(on_axis, nodes)
        pinned, none = np.searchsorted(nodes, on_axis[own]), np.zeros(len(nodes), bool)
        return blocking(
            none, pinned, blocked[own], periodicity.within(nodes), self.ties.within(nodes)
        )

    @cached_property
    def boundary_topology(self) -> BoundaryTopology:
        """The boundary, the interfaces and the groups of the whole mesh."""
        return mesh_boundary(self.mesh, self.declared)

    @cached_property
    def stationary(self) -> Mask:
        """The nodes that stay while the boundary slides, whatever its shape.

        The border of ``group`` stays too, except along one sliding or periodic group.
        """
        dirichlet = self.named
        if self.group is not None:
            beside = [*self.slides, *(name for name in self.open if name not in self.group)]
            meeting = sum(group_mask(self.mesh, [name]) for name in dict.fromkeys(beside))
            dirichlet = self.dirichlet([group_mask(self.mesh, [name]) for name in self.group]) | (
                meeting > 1
            )
        return self.periodicity.with_partners(dirichlet)

    def slip(
        self, surface: Surface, nodes: Indices | None = None, also_fixed: Mask | None = None
    ) -> Slip:
        """Return the constraints on ``surface``; with ``group``, numbered as its ``nodes``."""
        dirichlet, periodicity = self.stationary, self.periodicity
        if len(pairs := self.joins.coincident):
            pairings = [*self.pairings, *self._joined_pairings, self.joins.in_place(pairs)]
            periodicity = join_pairings(pairings)[0]
        held = held_nodes(self.mesh, self.joins, self.group is None)
        dirichlet = periodicity.with_partners(dirichlet | held)
        if nodes is not None:
            dirichlet, periodicity = dirichlet[nodes], periodicity.within(nodes)
        if self.boundary == "fixed":
            cell_dim = self.mesh.cell_dim - (self.group is not None)
            dirichlet[surface.nodes[freedom(surface) < cell_dim]] = True
        return Slip.on(
            surface, dirichlet if also_fixed is None else dirichlet | also_fixed, periodicity
        )

    def _declared(self, kind: str) -> list[Declaration]:
        return self.mesh.declared.of(kind) if self.declared else []

    @cached_property
    def _in_reach(self) -> Mask:
        """Joins to nodes that no cell has are kept later, when those follow the cells."""
        return topology_of(self.mesh).used | mask_of(len(self.called), self.moved)

    @cached_property
    def _ties(self) -> list[Ties]:
        return [ties.among(self._in_reach) for _, ties in self.joins.ties]

    @cached_property
    def _joined_pairings(self) -> list[Pairing]:
        found = []
        for _, pair in self.joins.pairings:
            kept = self._in_reach[pair.first] & self._in_reach[pair.second]
            if kept.any():
                found.append(replace(pair, first=pair.first[kept], second=pair.second[kept]))
        return found

    @cached_property
    def _periodic(self) -> tuple[Periodicity, Indices, Floats]:
        if not (pairings := [*self.pairings, *self._joined_pairings]):
            none = Periodicity.none(self.mesh.dim)
            return none, none.independent, none.rotations
        periodicity, pinned, blocked = join_pairings(pairings)
        dropped = self.ties.is_dependent.copy()
        if self._joined_pairings:
            # The call wins: of the nodes that it prescribes, a declared class keeps only one.
            nodes, classes, _ = periodicity.members()
            count = len(dropped)
            own = mask_of(count, *(np.r_[pair.first, pair.second] for pair in self.pairings))
            is_moved = mask_of(count, self.moved)
            rows = np.flatnonzero(self.called[nodes])
            rows = rows[np.lexsort((~is_moved[nodes[rows]], ~own[nodes[rows]], classes[rows]))]
            later = nodes[rows[np.diff(classes[rows], prepend=-1) == 0]]
            dropped[later[~own[later]]] = True
        return periodicity.without(dropped) if dropped.any() else periodicity, pinned, blocked

    @cached_property
    def _sliding(self) -> list[tuple[str, Indices, Floats | None]]:
        """Each sliding group's name, nodes and blocked directions, which a curved one lacks."""
        mesh = self.mesh
        sides = [(name, s) for name in self.slides for s in front_and_back(mesh, mesh.group(name))]
        return [(name, s, flat_directions(mesh.points[s])) for name, s in sides if len(s)]

    @property
    def _released(self) -> list[Mask]:
        groups = [*map(self.mesh.group, self.open), *(nodes for _, nodes, _ in self._sliding)]
        groups += [self.mesh.group(name) for name, _ in self.along]
        return [*(mask_of(len(self.named), nodes) for nodes in groups), *self.joins.interfaces]


def checked_pairs(periodic: Pairs) -> list[Any]:
    pairs: list[Any] = list(periodic.items() if isinstance(periodic, Mapping) else periodic or ())
    if not all(
        isinstance(pair, tuple | list) and len(pair) in (2, 3) and all(map(callable, pair[2:]))
        for pair in pairs
    ):
        raise InputError("periodic must list pairs of groups, as in [('left', 'right')]")
    return [tuple(pair) for pair in pairs]


def conditions_on(
    mesh: Mesh,
    *,
    periodic: Pairs = (),
    feature_angle: float = 30,
    boundary: str = "slide",
    group: Groups | None = None,
    tied: Pairs = (),
    declared: bool = True,
    along: Directions = (),
    **roles: Groups,
) -> Conditions:
    """Check the user's arguments. ``roles`` are ``moving``, ``fixed``, ``sliding`` and ``free``."""

    ties: list[Any] = list(tied.items() if isinstance(tied, Mapping) else tied or ())
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in ties):
        raise InputError("tied must list pairs of groups, as in [('skin', 'wet')]")
    named: dict[str, Any] = {role: group_names(role, names) for role, names in roles.items()}
    return Conditions(
        mesh,
        periodic=checked_pairs(periodic),
        tied=[(first, second) for first, second in ties],
        declared=checks.flag("declared", declared),
        feature_angle=checks.number("feature_angle", feature_angle, at_least=0, at_most=180),
        boundary=checks.choice("boundary", boundary, ("slide", "fixed")),
        group=None if group is None else group_names("group", group),
        along=along,
        **named,
    )
