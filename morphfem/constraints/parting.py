"""Notes on what a change has done to the joints of a model."""

from collections.abc import Iterator

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask, mask_of
from morphfem.constraints.joins import Joins, are_closed, links
from morphfem.errors import option, place
from morphfem.geometry.location import located

# In sizes of a face: how far from it a node is in contact, and the change of a gap that is more
# than the faceting of a curved surface.
_REACH, _GAP = 1.0, 0.02
# A weld or a bar that changes its length by more than this factor is no longer the same joint.
_STRETCH = 2
_ROUND_OFF = 1e-6
_APART = "no longer holds: its sides part {}, since each is moved or fixed on its own"


def joint_notes(joins: Joins, before: Floats, after: Floats) -> list[str]:
    """Say what is not honoured, and what has parted between two states of the mesh."""
    if not (joins.pairings or joins.ties or joins.gaps or joins.declared or len(joins.coincident)):
        return list(joins.refusals)
    moves = after - before
    noise = _ROUND_OFF * np.abs(moves).max() + 1e-13 * np.abs(before).max()
    notes, reported = dict[str, str](), np.zeros(len(moves), bool)
    for name, nodes, gaps, cause in _gaps(joins, before, after):
        if gaps.max(initial=0) > noise:
            reported[nodes] = True
            amount = f"by up to {gaps.max():.3g} near {place(before[nodes[gaps.argmax()]])}"
            notes.setdefault(name, f"{name} {cause.format(amount)}")
    for name, nodes, others in joins.gaps:
        reported[nodes] = reported[others] = True
        if text := _contact(joins, nodes, others, before, after):
            notes.setdefault(name, f"{name} {text}")
    pairs = joins.coincident[~reported[joins.coincident].any(axis=1)]
    gaps = np.linalg.norm(moves[pairs[:, 0]] - moves[pairs[:, 1]], axis=1)
    if gaps.max(initial=0) > noise:
        pair = pairs[gaps.argmax()]
        names = _group_at(joins, *pair), _group_at(joins, *pair[::-1])
        cure = (
            "use " + option("tied", [names]) if all(names) else "name both sides in tied= or --tied"
        )
        notes[""] = (
            f"boundaries that coincided have parted, by up to {gaps.max():.3g} near "
            f"{place(before[pair[0]])}; to keep them together, {cure}"
        )
    return [*joins.refusals, *notes.values()]


def _gaps(
    joins: Joins, before: Floats, after: Floats
) -> Iterator[tuple[str, Indices, Floats, str]]:
    """Yield a name, nodes, how far each is from where it should be, and a text."""
    moves, declared = after - before, joins.declared
    for name, pair in joins.pairings:
        gaps = _lengths(moves[pair.first] @ pair.rotation.T - moves[pair.second])
        yield name, np.r_[pair.first, pair.second], np.r_[gaps, gaps], _APART
    for name, ties in joins.ties:
        old, new = (_lengths(x[ties.dependent] - ties.weights @ x) for x in (before, after))
        yield name, ties.dependent, np.abs(new - old) * bool(name), _APART
    for item in declared.of("equation"):
        first, second = links(item).T
        cause = "has nodes that moved against each other, {}; check its coefficients"
        yield item.name, first, _lengths(moves[first] - moves[second]), cause
    for item in declared.of("symmetry"):
        old, new = (_off_plane(x[item.nodes]) for x in (before, after))
        cause = "is no longer planar, {}, so OpenFOAM will refuse it"
        yield item.name, item.nodes, new * (new.max() > 10 * old.max()), cause
    for item in declared.of("cut", "coupled"):
        cause = "moved {}, and the mesh on its other side has not"
        yield item.name, item.nodes, _lengths(moves[item.nodes]), cause
    bars = [(item.name, links(item)) for item in declared.of("rigid", "spring")]
    bars += [
        ("a beam", d._elements["line"]) for d in declared.of("attached") if "line" in d._elements
    ]
    for name, pairs in bars:
        pairs = pairs[~are_closed(before, pairs)]
        old, new = (_lengths(x[pairs[:, 0]] - x[pairs[:, 1]]) for x in (before, after))
        is_strained = (new > _STRETCH * old) | (name != "a beam") & (old > _STRETCH * new)
        cause = "has changed its length more than twofold, {}"
        yield name, pairs[:, 0], np.abs(new - old) * is_strained, cause


def _contact(joins: Joins, nodes: Indices, others: Mask, before: Floats, after: Floats) -> str:
    """Sliding along the other side opens nothing, so each node is located anew."""
    if not (before != after)[np.r_[nodes, np.flatnonzero(others)]].any():
        return ""
    faces = joins.faces(others)
    if len((old := located(before, nodes, faces, _REACH)).nodes) == 0:
        # The sides of a periodic interface lie a translation apart.
        first, second = (
            (x.min(axis=0) + x.max(axis=0)) / 2 for x in (before[nodes], before[others])
        )
        shifts = mask_of(len(before), nodes)[:, None] * (second - first)
        before, after = before + shifts, after + shifts
        if len((old := located(before, nodes, faces, _REACH)).nodes) < len(nodes):
            return "has moved, and its sides are too far apart to be compared; check it"
    new = located(after, old.nodes, faces, 2 * _REACH)
    changes, rows = (
        _lengths(after[old.nodes] - old.weights @ after),
        np.searchsorted(old.nodes, new.nodes),
    )
    has_passed = new.heights * old.heights[rows] < 0
    changes[rows] = np.abs(new.distances - np.where(has_passed, -1, 1) * old.distances[rows])
    if not (changes > _GAP * old.sizes).any():
        return ""
    where = place(after[old.nodes[changes.argmax()]])
    return f"has a gap or an overlap that changed by up to {changes.max():.3g} near {where}"


def _group_at(joins: Joins, node: int, partner: int) -> str | None:
    """The group with a node, and not its partner, that most nearly is the shared boundary."""
    groups, touches = joins.mesh.groups, mask_of(len(joins.mesh.points), joins.coincident)
    names = [name for name, nodes in groups.items() if node in nodes and partner not in nodes]
    return max(names, key=lambda name: touches[groups[name]].mean(), default=None)


def _off_plane(points: Floats) -> Floats:
    arms = points - points.mean(axis=0)
    return np.abs(arms @ np.linalg.svd(arms, full_matrices=False)[2][-1])


def _lengths(vectors: Floats) -> Floats:
    return np.linalg.norm(vectors, axis=1)
