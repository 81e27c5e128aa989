"""Scaled Jacobians at the corners of cells, and the sign that they should have."""

import math

import numpy as np

from morphfem._core.arrays import Floats, Indices, unit
from morphfem._core.jit import inline, kernel, run
from morphfem._core.vectors import IDENTITY, Vector, cross, dot, plus, row
from morphfem.geometry.bernstein import curved_jacobians, hexahedron_edges
from morphfem.geometry.volumes import cell_volumes, face_vectors, signed_volumes
from morphfem.mesh.base import topology_of
from morphfem.mesh.cells import CELL_TYPES
from morphfem.mesh.mesh import Mesh
from morphfem.mesh.topology import Topology

DEGENERATE = 1e-10
"""A corner whose scaled Jacobian is below this has no sign that round-off could not change."""
# An edge is collapsed if its square is below this fraction of the others' and of the coordinates'.
_COLLAPSED = 1e-28


def corner_jacobians(
    topology: Topology,
    points: Floats,
    kind: str,
    sizes: Floats | None = None,
    rows: slice = slice(None),
) -> Floats:
    """Return the signed scaled Jacobians of ``rows`` of one block, shape ``(cells, corners)``.

    An ideal cell has 1 or -1, by its winding. On a surface the sign is relative to the cell's own
    normal. Second-order cells have further columns for their interior. ``sizes`` gets a measure
    that is about proportional to each cell's volume.
    """
    cells = topology.cells[kind][rows]
    cell = CELL_TYPES[kind]
    if sizes is not None and (cell.extra_nodes or cell.dim < points.shape[1]):
        sizes[:] = cell_volumes(points, cell, cells)
    if cell.extra_nodes:
        return curved_jacobians(points, cell, cells)
    if cell.dim < points.shape[1]:
        edges = unit(points[cells[:, cell.corners[:, 1:]]] - points[cells[:, cell.corners[:, :1]]])
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        along = np.einsum("cki,ci->ck", normals, unit(face_vectors(points, kind, cells)))
        return along / cell.ideal_determinant
    jacobians = np.empty((len(cells), len(cell.corners)))
    inputs = (np.ascontiguousarray(points), cells, cell.corners, 1 / cell.ideal_determinant)
    out = jacobians, np.empty(len(cells)) if sizes is None else sizes
    if kind == "hexahedron":
        run(_hexahedra, len(cells), *inputs[:2], out=out, cost=4)
    elif kind == "tetra":
        run(_tetrahedra, len(cells), *inputs[:2], inputs[3], out=out, cost=3)
    else:
        run(_corner_jacobians, len(cells), *inputs, out=out, cost=len(cell.corners))
    return jacobians


def orientation(mesh: Mesh) -> Indices:
    """Return the sign that each cell's corner Jacobians should have, even in a tangled mesh.

    The connectivity says which cells wind alike, and each connected part has positive volume.
    """
    topology = topology_of(mesh)
    if mesh.cell_dim < mesh.dim:
        return np.ones(topology.cell_count, int)
    part, sign = topology.winding
    volumes = np.concatenate([signed_volumes(topology, mesh.points, k) for k in topology.cells])
    return np.where(np.bincount(part, sign * volumes)[part] < 0, -sign, sign)


@kernel
def _corner_jacobians(
    start: int,
    stop: int,
    points: Floats,
    cells: Indices,
    corners: Indices,
    scale: float,
    jacobians: Floats,
    sizes: Floats,
) -> None:
    for cell in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for k in range(len(corners)):
            nodes = cells[cell]
            origin = row(points, np.uint64(nodes[np.uint64(corners[k, 0])]))
            a = plus(row(points, np.uint64(nodes[np.uint64(corners[k, 1])])), -1.0, origin)
            b = plus(row(points, np.uint64(nodes[np.uint64(corners[k, 2])])), -1.0, origin)
            aa, bb, c, cc = dot(a, a), dot(b, b), IDENTITY[2], 1.0
            least, noise = min(aa, bb), dot(origin, origin) + aa + bb
            if points.shape[1] == 3:
                c = plus(row(points, np.uint64(nodes[np.uint64(corners[k, 3])])), -1.0, origin)
                cc = dot(c, c)
                least, noise = min(least, cc), noise + cc
            determinant = dot(cross(a, b), c)
            total += determinant
            value = scale * determinant / math.sqrt(aa * bb * cc)
            jacobians[cell, k] = value if least > _COLLAPSED * noise else 0.0
        sizes[cell] = total


@inline
def _scaled(determinant: float, aa: float, bb: float, cc: float, reach: float) -> float:
    is_open = min(aa, min(bb, cc)) > _COLLAPSED * (reach + aa + bb + cc)
    return determinant / math.sqrt(aa * bb * cc) if is_open else 0.0


@inline
def _corner(a: Vector, b: Vector, c: Vector, reach: float) -> tuple[float, float]:
    determinant = dot(cross(a, b), c)
    return determinant, _scaled(determinant, dot(a, a), dot(b, b), dot(c, c), reach)


@kernel
def _hexahedra(
    start: int, stop: int, x: Floats, cells: Indices, out: Floats, sizes: Floats
) -> None:
    """The same in half the time, for the cells that the largest meshes have."""
    for i in range(np.uint64(start), np.uint64(stop)):
        a, b, c = hexahedron_edges(x, cells, i)
        origin = row(x, np.uint64(cells[i, 0]))
        reach = dot(origin, origin)
        d0, out[i, 0] = _corner(a[0], b[0], c[0], reach)
        d1, out[i, 1] = _corner(a[0], b[1], c[1], reach)
        d2, out[i, 2] = _corner(a[1], b[1], c[3], reach)
        d3, out[i, 3] = _corner(a[1], b[0], c[2], reach)
        d4, out[i, 4] = _corner(a[2], b[2], c[0], reach)
        d5, out[i, 5] = _corner(a[2], b[3], c[1], reach)
        d6, out[i, 6] = _corner(a[3], b[3], c[3], reach)
        d7, out[i, 7] = _corner(a[3], b[2], c[2], reach)
        sizes[i] = d0 + d1 + d2 + d3 + d4 + d5 + d6 + d7


@kernel
def _tetrahedra(
    start: int, stop: int, x: Floats, cells: Indices, scale: float, out: Floats, sizes: Floats
) -> None:
    """The same from one determinant and six lengths."""
    for i in range(np.uint64(start), np.uint64(stop)):
        p, q = row(x, np.uint64(cells[i, 0])), row(x, np.uint64(cells[i, 1]))
        r, s = row(x, np.uint64(cells[i, 2])), row(x, np.uint64(cells[i, 3]))
        a, b, c = plus(q, -1.0, p), plus(r, -1.0, p), plus(s, -1.0, p)
        d, e, f = plus(r, -1.0, q), plus(s, -1.0, q), plus(s, -1.0, r)
        aa, bb, cc, dd, ee, ff = dot(a, a), dot(b, b), dot(c, c), dot(d, d), dot(e, e), dot(f, f)
        determinant, reach = dot(cross(a, b), c), dot(p, p)
        out[i, 0] = _scaled(scale * determinant, aa, bb, cc, reach)
        out[i, 1] = _scaled(scale * determinant, aa, dd, ee, reach)
        out[i, 2] = _scaled(scale * determinant, bb, dd, ff, reach)
        out[i, 3] = _scaled(scale * determinant, cc, ee, ff, reach)
        sizes[i] = 4 * determinant
