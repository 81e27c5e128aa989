"""What follows from the connectivity alone: edges, neighbours, boundary and winding."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask, mask_of, require_32_bits
from morphfem._core.jit import kernel, run
from morphfem.errors import place
from morphfem.mesh.cells import CELL_TYPES, face_type, vertex_count
from morphfem.mesh.graphs import connected_parts, signed_components, symmetric_graph
from morphfem.mesh.polyhedra import Polyhedra

_ALONE, _COLLAPSED = -1, -2
_PRIME, _MIXER = 2**31 - 1, np.uint64(0x9E3779B97F4A7C15)


class Topology:
    """Connectivity tables, built on first use and shared by all moved copies of a mesh.

    Cells are numbered through the blocks of ``cells`` in order.
    """

    def __init__(
        self, node_count: int, cells: Mapping[str, Indices], polyhedra: Mapping[str, Polyhedra]
    ) -> None:
        self.node_count = node_count
        self.cells = dict(cells)
        self.polyhedra = dict(polyhedra)
        self.spans: dict[str, slice] = {}
        """Where each block lies in an array with one entry for each cell."""
        self.cell_count = 0
        for kind, block in cells.items():
            self.spans[kind] = slice(self.cell_count, self.cell_count + len(block))
            self.cell_count += len(block)
        require_32_bits(max(node_count, sum(map(self.side_count, cells))), "nodes or cell sides")

    @cached_property
    def used(self) -> Mask:
        """Which nodes belong to a cell."""
        return mask_of(self.node_count, *self.cells.values())

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric graph of edges, with sorted 32-bit indices and no diagonal."""
        blocks = (
            (self.polyhedra[kind].edges, np.array([[0, 1]]))
            if kind in self.polyhedra
            else (block, CELL_TYPES[kind].links)
            for kind, block in self.cells.items()
        )
        return symmetric_graph(self.node_count, blocks)

    @cached_property
    def edges(self) -> Indices:
        """Each edge once, lower node first, shape ``(edges, 2)``."""
        return np.column_stack(sparse.triu(self.adjacency).coords).astype(np.int64)

    @cached_property
    def parts(self) -> Indices:
        """For each node, the part of the mesh that edges connect it to."""
        return connected_parts(self.adjacency)

    @property
    def boundary(self) -> dict[str, Indices]:
        """The sides that belong to one cell only, by type, wound as their cell winds them.

        Sides of polyhedra with more than four nodes have the type ``polygon<nodes>``.
        """
        return {kind: faces for kind, (faces, _) in self._boundary.items()}

    @property
    def boundary_cells(self) -> dict[str, Indices]:
        """The cell that each side of ``boundary`` belongs to."""
        return {kind: cells for kind, (_, cells) in self._boundary.items()}

    @cached_property
    def on_boundary(self) -> Mask:
        return mask_of(self.node_count, *self.boundary.values())

    @cached_property
    def neighbours(self) -> tuple[Indices, Indices, Mask]:
        """Pairs of cells that share a side, and whether the two wind the same way.

        Where more than two cells share a side, each is paired with one or two of the others.
        """
        partner, forward = self.partners()
        cell = self.side_cells
        sides = np.flatnonzero(partner > np.arange(len(partner)))
        return cell[sides], cell[partner[sides]], forward[sides] != forward[partner[sides]]

    @cached_property
    def winding(self) -> tuple[Indices, Indices]:
        """Each cell's connected part, and the sign that makes the cells of a part wind alike.

        On a one-sided surface there is no such choice, and the sign is 1.
        """
        return signed_components(self.cell_count, *self.neighbours)

    @property
    def side_cells(self) -> Indices:
        """The cell of each side; sides are numbered cell by cell."""
        return np.concatenate([self._cell_of_side(kind) for kind in self.cells])

    def sides(self, kind: str, numbers: Indices) -> list[tuple[str, Indices, Indices]]:
        """Return ``(type, nodes, cells)`` for some sides of a block, numbered cell by cell."""
        start = self.spans[kind].start
        if kind in self.polyhedra:
            shapes = self.polyhedra[kind]
            return [
                (face_type(size), nodes, start + shapes.cell[faces])
                for size, (faces, nodes) in shapes.polygons(numbers).items()
            ]
        faces = CELL_TYPES[kind].faces
        rows, side = np.divmod(numbers, len(faces))
        return [
            (name, self.cells[kind][rows[side == i]][:, nodes], start + rows[side == i])
            for i, (name, nodes) in enumerate(faces)
        ]

    def nodes_of(self, cells: Mask) -> Mask:
        blocks = (block[cells[self.spans[kind]]] for kind, block in self.cells.items())
        return mask_of(self.node_count, *blocks)

    def cells_at(self, nodes: Mask) -> Mask:
        """Return the cells that have any of ``nodes``."""
        found = np.empty(self.cell_count, bool)
        for kind, block in self.cells.items():
            run(_has_any, len(block), block, nodes, out=(found[self.spans[kind]],), cost=0.5)
        return found

    def centres(self, points: Floats) -> Floats:
        """Return the mean of each cell's vertices."""
        blocks = self.cells.items()
        return np.concatenate([points[c[:, : vertex_count(k, c)]].mean(axis=1) for k, c in blocks])

    def place_of(self, cell: int, points: Floats) -> str:
        """Say where a cell is, for a message."""
        kind, span = next(item for item in self.spans.items() if cell < item[1].stop)
        return place(points[self.cells[kind][cell - span.start]].mean(axis=0))

    @cached_property
    def _boundary(self) -> dict[str, tuple[Indices, Indices]]:
        near, marked, numbers = self._near_boundary()
        alone = near.partners()[0] == _ALONE
        found: dict[str, list[tuple[Indices, Indices]]] = {}
        start = 0
        for kind in self.cells:
            stop = start + near.side_count(kind)
            for name, nodes, cells in near.sides(kind, np.flatnonzero(alone[start:stop])):
                if (kept := marked[nodes].any(axis=1)).any():
                    found.setdefault(name, []).append((nodes[kept], numbers[cells[kept]]))
            start = stop
        return {
            name: (np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))
            for name, parts in found.items()
        }

    def _near_boundary(self) -> tuple["Topology", Mask, Indices]:
        """Return the cells at some nodes, those nodes, and the cells' numbers.

        Every side of the boundary has such a node. Pairing the sides of all cells takes far longer.
        """
        if self.polyhedra:
            return self, np.ones(self.node_count, bool), np.arange(self.cell_count)
        sums = np.zeros(self.node_count, np.uint64)
        for kind, block in self.cells.items():
            run(_cancel_sides, len(block), block, *side_table(kind), out=(sums,), cost=0)
        chosen = self.cells_at(marked := sums != 0)
        cells = {kind: block[chosen[self.spans[kind]]] for kind, block in self.cells.items()}
        return Topology(self.node_count, cells, {}), marked, np.flatnonzero(chosen)

    def side_count(self, kind: str) -> int:
        if kind in self.polyhedra:
            return len(self.polyhedra[kind].cell)
        return len(self.cells[kind]) * len(CELL_TYPES[kind].sides)

    def _cell_of_side(self, kind: str) -> Indices:
        span = self.spans[kind]
        if kind in self.polyhedra:
            return span.start + self.polyhedra[kind].cell
        return np.repeat(np.arange(span.start, span.stop), len(CELL_TYPES[kind].sides))

    def partners(self) -> tuple[Indices, Mask]:
        """For each side, return another with the same nodes, or less than 0, and its direction."""
        keys = np.empty((sum(map(self.side_count, self.cells)), 4), np.int32)
        forward = np.empty(len(keys), bool)
        start = 0
        for kind, block in self.cells.items():
            starts: Indices
            if kind in self.polyhedra:
                shapes = self.polyhedra[kind]
                # One "cell" that has all the nodes and all the faces.
                block, starts = shapes.nodes.astype(np.int64)[None], shapes.starts.astype(np.int64)
                local: Indices = np.arange(len(shapes.nodes))
            else:
                local, starts = side_table(kind)
            out = (keys[start:], forward[start:])
            run(_side_keys, len(block), block, local, starts, out=out, cost=10)
            start += self.side_count(kind)
        partner = np.full(len(keys), _ALONE, np.int32)
        _match(keys, np.full(self.node_count, -1, np.int32), np.empty_like(partner), partner)
        return partner, forward


def side_table(kind: str) -> tuple[Indices, Indices]:
    """The local nodes of all sides in a row, and where each side starts."""
    sides = CELL_TYPES[kind].sides
    return np.concatenate(sides), np.cumsum([0, *map(len, sides)])


@kernel
def _has_any(start: int, stop: int, cells: Indices, nodes: Mask, found: Mask) -> None:
    for cell in range(start, stop):
        has_any = False
        for k in range(cells.shape[1]):
            has_any |= nodes[cells[cell, k]]
        found[cell] = has_any


@kernel
def _cancel_sides(
    start: int, stop: int, cells: Indices, local: Indices, starts: Indices, sums: Indices
) -> None:
    """Toggle a hash of each side at its lowest node, where those of two neighbours cancel."""
    hashes = np.empty(cells.shape[1], np.uint64)
    for cell in range(np.uint64(start), np.uint64(stop)):
        for k in range(len(hashes)):
            bits = np.uint64(cells[cell, k] + 1) * _MIXER
            hashes[k] = (bits ^ bits >> np.uint64(29)) * _MIXER
        for side in range(len(starts) - 1):
            low, total = np.uint64(len(sums)), np.uint64(0)
            for i in range(np.uint64(starts[side]), np.uint64(starts[side + 1])):
                at = np.uint64(local[i])
                low, total = min(low, np.uint64(cells[cell, at])), total + hashes[at]
            sums[low] ^= total


@kernel
def _side_keys(
    start: int,
    stop: int,
    cells: Indices,
    local: Indices,
    starts: Indices,
    keys: Indices,
    forward: Mask,
) -> None:
    """Name each side by its lowest node and that node's two neighbours round the side.

    Faces beside a hanging node share those three, so a hash of all the nodes tells them apart.
    """
    sides = len(starts) - 1
    for cell in range(start, stop):
        for side in range(sides):
            begin, end = starts[side], starts[side + 1]
            at, low = begin, cells[cell, local[begin]]
            for i in range(begin + 1, end):
                if cells[cell, local[i]] < low:
                    at, low = i, cells[cell, local[i]]
            # Step over repeats of the node, which a collapsed edge leaves.
            after = before = low
            up = down = at
            for _ in range(end - begin - 1):
                if after == low:
                    up = up + 1 if up + 1 < end else begin
                    after = cells[cell, local[up]]
                if before == low:
                    down = down - 1 if down > begin else end - 1
                    before = cells[cell, local[down]]
            row, is_line = cell * sides + side, end - begin == 2
            collapsed = after == low if is_line else after == before
            keys[row, 0] = _COLLAPSED if collapsed else low
            keys[row, 1], keys[row, 2] = min(after, before), max(after, before)
            total, last = 0, cells[cell, local[end - 1]]
            for i in range(begin, end):
                node = np.int64(cells[cell, local[i]])
                total, last = total + (node != last) * (node * node % _PRIME + node), node
            keys[row, 3] = total % _PRIME
            forward[row] = at == begin if is_line else after < before


@kernel
def _match(keys: Indices, last: Indices, previous: Indices, partner: Indices) -> None:
    """Pair equal keys, by a linked list of the distinct sides that start at each node."""
    for side in range(len(keys)):
        node = keys[side, 0]
        if node == _COLLAPSED:
            partner[side] = _COLLAPSED
            continue
        other = last[node]
        while other >= 0 and (
            keys[other, 1] != keys[side, 1]
            or keys[other, 2] != keys[side, 2]
            or keys[other, 3] != keys[side, 3]
        ):
            other = previous[other]
        if other < 0:
            previous[side], last[node] = last[node], side
        else:
            while partner[other] > other:
                other = partner[other]
            partner[other], partner[side] = side, other
