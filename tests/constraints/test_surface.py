import numpy as np
import pytest

import morphfem as mf
from morphfem.constraints.boundary import BoundaryTopology, group_boundary, mesh_boundary
from morphfem.constraints.surface import SlipSurface
from tests.grids import LINEAR, QUADRATIC, box, mix_windings, random_rotation
from tests.surfaces import sheet, sphere, tube


def surface_of(mesh, feature_angle):
    return SlipSurface(mesh_boundary(mesh, True), mesh.points, feature_angle)


def freedoms(slip):
    return np.rint(np.trace(slip.projectors, axis1=1, axis2=2)).astype(int)


def land(slip, positions):
    projection = slip.project(positions)
    return projection.points, slip.projectors_of(projection.directions)


def shaken(slip, mesh, amount, seed=0):
    start = mesh.points[slip.nodes]
    return start + np.random.default_rng(seed).uniform(-amount, amount, start.shape)


@pytest.mark.parametrize("kind", LINEAR + QUADRATIC)
def test_nodes_of_a_box_keep_their_face_edge_or_corner(kind):
    cube = mix_windings(box(kind, 3))
    turn = random_rotation(cube.dim)
    slip = surface_of(mf.Mesh(cube.points @ turn, cube.cells), 30)
    assert np.array_equal(slip.nodes, cube.groups["boundary"])
    start = cube.points[slip.nodes]
    loose = (start > 0) & (start < 1)
    expected = turn.T @ (loose[:, :, None] * np.eye(cube.dim)) @ turn
    assert np.allclose(slip.projectors, expected, atol=1e-12)
    assert np.array_equal(slip.on_feature, loose.sum(axis=1) < 2)
    wanted = shaken(slip, cube, 0.8)
    landed, projectors = land(slip, wanted @ turn)
    assert np.allclose(landed @ turn.T, np.where(loose, wanted.clip(0, 1), start), atol=1e-11)
    assert np.allclose(projectors, expected, atol=1e-11)


@pytest.mark.parametrize("kind", ["tetra", "hexahedron", "tetra10", "hexahedron20", "hexahedron27"])
def test_landing_on_a_sphere_is_of_higher_order_than_its_facets(kind):
    errors = []
    for n in (8, 16):
        mesh = mix_windings(sphere(kind, n))
        slip = surface_of(mesh, 30)
        assert not slip.on_feature.any()
        wanted = shaken(slip, mesh, 0.4)
        landed, projectors = land(slip, wanted)
        nearest = wanted / np.linalg.norm(wanted, axis=1)[:, None]
        radial = np.einsum("nij,nj->ni", projectors, landed)
        misses = (np.linalg.norm(landed, axis=1) - 1, landed - nearest, radial)
        errors.append([np.abs(miss).max() for miss in misses])
        assert np.allclose(land(slip, landed)[0], landed, atol=1e-12, rtol=0)
        assert np.array_equal(land(slip, mesh.points)[0], mesh.points)
    # Facets would miss the radius by 1e-2 and the normal by 1e-1, and gain only 4 in the radius.
    assert (np.array(errors[0]) < (5e-4, 2e-2, 2e-2)).all()
    assert errors[0][0] > 6 * errors[1][0]


def test_a_sliver_on_a_smooth_surface_is_no_feature():
    mesh = sphere("tetra", 8)
    points, (a, b, c) = mesh.points.copy(), mesh.cells["triangle"][40]
    middle = points[b] + points[c] + 1e-3 * points[a]
    points[a] = middle / np.linalg.norm(middle)
    assert not surface_of(mesh.with_points(points), 30).on_feature.any()


def test_rims_slide_round_their_circle():
    mesh = tube()
    slip = surface_of(mesh, 30)
    rim = np.abs(mesh.points[:, 2]) == 0.5
    assert np.array_equal(freedoms(slip), np.where(rim, 1, 2))
    landed = land(slip, shaken(slip, mesh, 0.3))[0]
    assert np.abs(np.hypot(*landed.T[:2]) - 1).max() < 1e-5
    assert np.array_equal(landed[rim, 2], mesh.points[rim, 2])


def test_a_node_does_not_cross_a_thin_wall():
    ball = sphere("tetra", 10)
    lens = ball.with_points(ball.points * (1, 1, 0.01))
    slip = surface_of(lens, 180)
    top = ball.points[:, 2] > 0.5
    assert (land(slip, lens.points * (1, 1, -1))[0][top, 2] > 0).all()


def test_a_plane_stays_flat_up_to_a_fillet():
    mesh = sheet("triangle", 10, lambda p: np.maximum(p[:, 0] - 0.5, 0) ** 2)
    slip = surface_of(mesh, 30)
    landed = land(slip, shaken(slip, mesh, 0.1))[0]
    assert np.abs(landed[landed[:, 0] < 0.5, 2]).max() < 1e-15


def test_the_tip_of_a_cone_stays():
    angle = np.arange(40) * np.pi / 20
    points = np.vstack([np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]), (0, 0, 2)])
    cells = [(i, (i + 1) % 40, 40) for i in range(40)]
    assert freedoms(surface_of(mf.Mesh(points, {"triangle": cells}), 30)).tolist() == [1] * 40 + [0]


@pytest.mark.parametrize("kind", ["triangle", "quad9", "tetra", "hexahedron"])
def test_interfaces_between_regions_are_guided(kind):
    mesh = box(kind, 4).with_group("left", lambda p: p[:, 0] <= 0.5)
    slip = surface_of(mesh, 30)
    held = np.isin(mesh.points, (0, 1))
    held[:, 0] |= mesh.points[:, 0] == 0.5
    assert np.array_equal(slip.nodes, np.flatnonzero(held.any(axis=1)))
    assert np.allclose(slip.projectors, ~held[slip.nodes, :, None] * np.eye(mesh.dim))


def test_the_border_of_a_group_is_a_feature():
    mesh = box("hexahedron", 4).with_group("inlet", lambda p: (p[:, 2] == 0) & (p[:, 0] <= 0.5))
    slip = surface_of(mesh, 30)
    row = np.flatnonzero((mesh.points[slip.nodes] == (0.5, 0.5, 0)).all(axis=1))[0]
    assert np.allclose(slip.projectors[row], np.diag([0, 1, 0]))


def test_groups_may_lie_inside():
    mesh = box("tetra", 4).with_group("wall", lambda p: p[:, 1] == 0.5)
    slip = SlipSurface(group_boundary(mesh, ["wall"]), mesh.points, 30)
    assert np.array_equal(slip.nodes, mesh.groups["wall"])
    assert np.bincount(freedoms(slip)).tolist() == [4, 12, 9]


def test_polygons_and_collapsed_quads_are_faces_too():
    angle = np.arange(6) * np.pi / 3
    points = np.vstack([np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]), (1.5, 1, 0)])
    pieces = [("polygon6", np.arange(6)[None], 0), ("quad", np.array([[0, 6, 6, 1]]), 0)]
    skeleton = BoundaryTopology(7, pieces, np.empty(0, int))
    assert len(skeleton.faces) == 5
    assert np.sum(skeleton.face_counts == 1) == 7
    assert not SlipSurface(skeleton, points, 30).features.sharp.any()
