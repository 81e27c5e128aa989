"""A tree of bounding boxes, which finds the segments or triangles that may intersect."""

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import inline, kernel, run_spans
from morphfem._core.vectors import Vector, chord, cross, dot, normalized, plus, put, row

# Of the size of two facets. Heights below the first are round-off, and the second covers a nudge.
_ROUND_OFF, _REACH = 1e-9, 1e-3
# Normals are opposed below this cosine, which leaves out the faces at a square corner.
_OPPOSED = -0.5
_SHARED_BRANCHES, _LEAST_SHARED = 8, 4000


def tree_order(centres: Floats) -> Indices:
    """Order points so that each aligned run of 2, 4, 8, ... is a leaf or a branch of a k-d tree."""
    order, coordinates = np.arange(len(centres)), np.array(centres.T, float, order="C")
    _bisect(coordinates, order, 1 << max(len(order) - 1, 0).bit_length())
    return order


def near_pairs(
    points: Floats, before: Floats, facets: Indices, moves: Mask, is_closed: bool
) -> tuple[Indices, Mask]:
    """Return pairs of ``facets``, which are in ``tree_order`` and one of which ``moves``.

    Either each reaches through the other's plane, or, as the mask says, they face each other from
    behind and did not ``before``. The second kind needs a boundary that ``is_closed``.
    """
    width = 1 << int(max(len(facets) - 1, 1)).bit_length()
    boxes, active = np.empty((2 * width, 2, 3)), np.zeros(2 * width, bool)
    active[width : width + len(facets)] = moves
    planes, points = np.empty((len(facets), 2, 3)), np.ascontiguousarray(points)
    # Threads share the branches on one level of the tree, and then their pairs.
    level = _SHARED_BRANCHES if len(facets) > _LEAST_SHARED else 1
    run_spans(
        _grow, range(level, 2 * level + 1), level, points, facets, out=(planes, boxes, active)
    )
    _join(1, level // 2, boxes, active)
    inputs = (points, np.ascontiguousarray(before), facets, is_closed, boxes, active, planes)
    starts = level + np.column_stack(np.triu_indices(level))
    found = np.concatenate(run_spans(_search, range(len(starts) + 1), starts, *inputs))
    return found[:, :2], found[:, 2] == 1


@inline
def _plane(x: Floats, facets: Indices, f: int) -> tuple[Vector, Vector]:
    """The centre and the unit normal."""
    a, b = chord(x, facets[f, 0], facets[f, 1]), chord(x, facets[f, 0], facets[f, -1])
    if facets.shape[1] == 2:
        return plus(row(x, facets[f, 0]), 0.5, a), normalized((a[1], -a[0], 0.0))
    return plus(row(x, facets[f, 0]), 1 / 3, plus(a, 1.0, b)), normalized(cross(a, b))


@inline
def _is_behind(p: Vector, m: Vector, q: Vector, n: Vector, noise: float, cosine: float) -> bool:
    way = plus(q, -1.0, p)
    return dot(m, n) < cosine and max(dot(way, m), -dot(way, n)) < -noise


@inline
def _reaches(
    x: Floats, facets: Indices, f: int, centre: Vector, normal: Vector, size: float
) -> bool:
    low, high = np.inf, -np.inf
    for k in range(facets.shape[1]):
        height = dot(plus(row(x, facets[f, k]), -1.0, centre), normal)
        low, high = min(low, height), max(high, height)
    return high - low > _ROUND_OFF * size and max(low, -high) <= _REACH * (high - low)


@inline
def _is_beside(x: Floats, facets: Indices, f: int, g: int, normal: Vector) -> bool:
    """Whether triangle ``f`` lies well beyond an edge of ``g``, as on any smooth surface."""
    is_beside = False
    for k in range(3 * (facets.shape[1] == 3)):
        inward = cross(normal, chord(x, facets[g, k], facets[g, (k + 1) % 3]))
        high, low = -np.inf, np.inf
        for j in range(3):
            reach = dot(chord(x, facets[g, k], facets[f, j]), inward)
            high, low = max(high, reach), min(low, reach)
        is_beside |= high < _REACH * low
    return is_beside


@inline
def _branches(root: int, count: int, boxes: Floats, active: Mask) -> None:
    """Fill the tree from ``count`` nodes below ``root`` up to it.

    Node ``i`` has the children ``2 i`` and ``2 i + 1``.
    """
    while count:
        for i in range(root * count, (root + 1) * count):
            active[i] = active[2 * i] | active[2 * i + 1]
            for axis in range(3):
                boxes[i, 0, axis] = min(boxes[2 * i, 0, axis], boxes[2 * i + 1, 0, axis])
                boxes[i, 1, axis] = max(boxes[2 * i, 1, axis], boxes[2 * i + 1, 1, axis])
        count //= 2


@kernel
def _grow(
    root: int,
    _: int,
    level: int,
    x: Floats,
    facets: Indices,
    planes: Floats,
    boxes: Floats,
    active: Mask,
) -> None:
    """Fill the tree below ``root``, which is on the level that has ``level`` nodes."""
    width = len(boxes) // 2
    count = width // level
    for i in range(root * count, (root + 1) * count):
        f = i - width
        put(boxes[i], 0, (np.inf, np.inf, np.inf))
        put(boxes[i], 1, (-np.inf, -np.inf, -np.inf))
        if f < len(facets):
            centre, normal = _plane(x, facets, f)
            put(planes[f], 0, centre)
            put(planes[f], 1, normal)
            for axis in range(facets.shape[1]):
                a, b, c = x[facets[f, 0], axis], x[facets[f, 1], axis], x[facets[f, -1], axis]
                boxes[i, 0, axis], boxes[i, 1, axis] = min(a, min(b, c)), max(a, max(b, c))
    _branches(root, count // 2, boxes, active)


@kernel
def _join(root: int, count: int, boxes: Floats, active: Mask) -> None:
    _branches(root, count, boxes, active)


@kernel
def _search(
    start: int,
    stop: int,
    starts: Indices,
    x: Floats,
    before: Floats,
    facets: Indices,
    is_closed: bool,
    boxes: Floats,
    active: Mask,
    planes: Floats,
) -> Indices:
    """Return the pairs of facets below the pair of branches ``starts[start]``, and their kind."""
    found, count = np.empty((0, 3), np.int64), len(facets) // 4 + 1
    while count > len(found):
        found = np.empty((count, 3), np.int64)
        stack = np.empty((256, 2), np.int64)
        stack[0, 0], stack[0, 1] = starts[start, 0], starts[start, 1]
        count = _descend(stack, x, before, facets, is_closed, boxes, active, planes, found)
    return found[:count]


@inline
def _descend(
    stack: Indices,
    x: Floats,
    before: Floats,
    facets: Indices,
    is_closed: bool,
    boxes: Floats,
    active: Mask,
    planes: Floats,
    found: Indices,
) -> int:
    """All pairs are counted, even if ``found`` has no room for them."""
    width, dim, count, top = len(boxes) // 2, facets.shape[1], 0, 1

    while top > 0:
        top -= 1
        i, j = stack[top, 0], stack[top, 1]
        meets, size = active[i] | active[j], 0.0
        for axis in range(dim):
            extent = max(boxes[i, 1, axis], boxes[j, 1, axis]) - min(
                boxes[i, 0, axis], boxes[j, 0, axis]
            )
            meets &= (boxes[i, 0, axis] <= boxes[j, 1, axis]) & (
                boxes[j, 0, axis] <= boxes[i, 1, axis]
            )
            # Facets in one coordinate plane cannot cross, and thin ones there meet many others.
            meets, size = meets & (extent > 0), max(size, extent)
        if meets and i < width:
            for child in range(4):
                stack[top, 0], stack[top, 1] = 2 * i + child // 2, 2 * j + child % 2
                top += stack[top, 0] <= stack[top, 1]
        elif meets and i != j:
            f, g = i - width, j - width
            p, m, q, n = row(planes[f], 0), row(planes[f], 1), row(planes[g], 0), row(planes[g], 1)
            for kind in range(2):
                if kind == 0:
                    is_kept = True
                    for k in range(dim):
                        node = facets[f, k]
                        is_kept &= (
                            (node != facets[g, 0])
                            & (node != facets[g, 1])
                            & (node != facets[g, -1])
                        )
                    is_kept = (
                        is_kept
                        and _reaches(x, facets, f, q, n, size)
                        and _reaches(x, facets, g, p, m, size)
                        and not _is_beside(x, facets, f, g, n)
                    )
                elif is_kept := is_closed and _is_behind(p, m, q, n, _ROUND_OFF * size, _OPPOSED):
                    (p, m), (q, n) = _plane(before, facets, f), _plane(before, facets, g)
                    is_kept = not _is_behind(p, m, q, n, _ROUND_OFF * size, 0.0)
                if is_kept and count < len(found):
                    found[count, 0], found[count, 1], found[count, 2] = f, g, kind
                count += is_kept
    return count


@kernel
def _bisect(x: Floats, order: Indices, width: int) -> None:
    """Split each run along its longest axis, by Hoare's selection. Rows of ``x`` are axes."""
    while width > 2:
        for first in range(0, len(order) - width // 2, width):
            left, right, middle = first, min(first + width, len(order)) - 1, first + width // 2
            along, longest = 0, 0.0
            for axis in range(len(x)):
                low = high = x[axis, first]
                for i in range(first, right + 1):
                    low, high = min(low, x[axis, i]), max(high, x[axis, i])
                if high - low > longest:
                    along, longest = axis, high - low
            while left < right:
                pivot, i, j = x[along, (left + right) // 2], left, right
                while i <= j:
                    while x[along, i] < pivot:
                        i += 1
                    while x[along, j] > pivot:
                        j -= 1
                    if i <= j:
                        order[i], order[j] = order[j], order[i]
                        for axis in range(len(x)):
                            x[axis, i], x[axis, j] = x[axis, j], x[axis, i]
                        i, j = i + 1, j - 1
                left, right = i if j < middle else left, j if middle < i else right
        width //= 2
