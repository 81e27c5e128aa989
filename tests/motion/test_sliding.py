import numpy as np
import pytest

import morphfem as mf
from tests.grids import SAMPLES, annulus, box, extrude


def wrapped(points):
    """Bend (x, y, z) round the x axis, so that z = 0 becomes the cylinder of radius 8."""
    x, y, z = points.T
    return np.column_stack([x, (8 + z) * np.sin(y / 8), (8 + z) * np.cos(y / 8)])


def radii(mesh, points, name):
    return np.hypot(*points[mesh.groups[name], 1:].T)


def wing_on_fuselage(first, degrees=15, shift=(0.3, 0.5, 0)):
    """An elliptic wing between two cylinders, and a motion that keeps its ends on them."""
    flat = extrude(annulus(32, 14, first, 4.0), 3, 2.0)
    wall = flat.points[flat.groups["wall"]]
    moved = wall + mf.Rotate(degrees, axis=(0, 0, 1))(wall) + shift
    return flat.with_points(wrapped(flat.points)), wrapped(moved) - wrapped(wall)


@pytest.mark.parametrize("first", [0.05, 1e-6])
@pytest.mark.parametrize("method", ["auto", mf.Elasticity(increments=3)])
def test_a_wing_root_moves_over_its_fuselage(first, method):
    mesh, motion = wing_on_fuselage(first)
    result = mf.deform(mesh, {"wall": motion}, sliding=["bottom", "top"], method=method)
    assert result.quality.worst > 0.3 * result.quality.worst_before
    # The facets of the outer cells lie 0.1 inside the cylinders.
    assert np.abs(radii(mesh, result.points, "bottom") - 8).max() < 5e-3
    assert np.abs(radii(mesh, result.points, "top") - 10).max() < 5e-3
    layer = mesh.groups["wall"] + 32
    heights = np.linalg.norm(result.points[layer] - result.points[layer - 32], axis=1)
    assert (heights / first).min() > 0.6
    assert (heights / first).max() < 1.6


@pytest.mark.parametrize(
    ("first", "method"), [(1e-4, mf.Laplace(rounds=2)), (0.05, mf.Elasticity(increments=2))]
)
def test_derivatives_match_differences(first, method):
    mesh, motion = wing_on_fuselage(first, 10, (0.2, 0.3, 0))
    deformer = mf.Deformer(mesh, "wall", sliding=["bottom", "top"], method=method)
    result = deformer(motion)
    change = np.sin(mesh.points[deformer.nodes] @ np.random.default_rng(0).normal(size=(3, 3)))
    weights = np.random.default_rng(1).normal(size=mesh.points.shape)
    tangent = result.jvp(change)
    ahead, behind = (deformer(motion + step * change).points for step in (1e-6, -1e-6))
    assert np.abs(tangent - (ahead - behind) / 2e-6).max() < 1e-4
    assert np.vdot(result.vjp(weights), change) == pytest.approx(np.vdot(weights, tangent), 1e-9)


@pytest.mark.parametrize("motion", [mf.Translate((0.1, 0, 0)), mf.Rotate(5, axis=(1, 0, 0))])
def test_a_blade_moves_in_its_hub_and_casing(motion):
    mesh = mf.read(SAMPLES / "passage.su2")
    pair = ("periodic_a", "periodic_b")
    options = {"sliding": ["hub", "shroud", "inlet", "outlet"], "periodic": [pair]}
    points = mf.deform(mesh, {"blade": motion}, method="laplace", **options).points
    # The facets lie up to 1e-3 inside.
    assert np.abs(radii(mesh, points, "hub") - 0.8).max() < 1e-4
    assert np.abs(radii(mesh, points, "shroud") - 1.2).max() < 1e-4
    first, second = (np.sort(points[mesh.groups[name], 0]) for name in pair)
    assert np.allclose(first, second, rtol=0, atol=1e-12)
    assert np.ptp(points[mesh.groups["inlet"], 0]) == 0


def test_a_blade_tip_drags_the_casing_nodes_along():
    flat = box("hexahedron", 8)
    flat = flat.with_group("tip", lambda p: (np.abs(p - (0.5, 0.5, 0.75)) < 0.13).all(axis=1))
    mesh = flat.with_points(wrapped(4 * flat.points))
    result = mf.deform(mesh, {"tip": mf.Rotate(2, axis=(1, 0, 0))}, sliding="zmax")
    assert np.abs(radii(mesh, result.points, "zmax") - 12).max() < 1e-5
    assert np.abs(result.points - mesh.points)[mesh.groups["zmax"]].max() > 0.2


@pytest.mark.parametrize("kind", ["tetra", "hexahedron27"])
def test_a_piston_draws_its_cylinder_out(kind):
    flat = box(kind, 4)
    mesh = flat.with_points(wrapped(4 * flat.points))
    moves = {"xmax": mf.Translate((3, 0, 0))}
    result = mf.deform(mesh, moves, sliding=["ymin", "ymax", "zmin", "zmax"])
    assert np.abs(radii(mesh, result.points, "zmin") - 8).max() < 2e-3
    # Nodes have gone past the old end, where the mesh had no wall.
    assert result.points[mesh.points[:, 0] == 3, 0].min() > 4.5


@pytest.mark.parametrize("kind", ["quad", "triangle6"])
def test_a_sector_opens_along_its_arcs(kind):
    flat = box(kind, 12)
    radius, angle = 1 + flat.points[:, :1], flat.points[:, 1:]
    mesh = flat.with_points(radius * np.hstack([np.cos(angle), np.sin(angle)]))
    result = mf.deform(mesh, {"ymax": mf.Rotate(25)}, sliding=["xmin", "xmax"])
    for name, expected in (("xmin", 1), ("xmax", 2)):
        found = np.linalg.norm(result.points[mesh.groups[name]], axis=1)
        assert np.abs(found - expected).max() < 1e-5


def test_derivatives_within_the_surface_are_exact():
    flat = box("hexahedron", 4)
    mesh = flat.with_points(wrapped(4 * flat.points)).with_group("probe", [62])
    deformer = mf.Deformer(
        mesh, "probe", sliding=["zmin", "zmax"], method=mf.Laplace(rotations=False)
    )
    motion, change = np.array([[0.3, 0.4, 0.2]]), np.array([[0.5, -1, 0.7]])
    ahead, behind = (deformer(motion + step * change).points for step in (1e-4, -1e-4))
    assert np.abs(deformer(motion).jvp(change) - (ahead - behind) / 2e-4).max() < 1e-7


def test_wall_layers_follow_a_turn_in_increments():
    flat = extrude(annulus(32, 14, 1e-5, 4.0), 3, 2.0)
    mesh = flat.with_points(wrapped(flat.points))
    options = {"sliding": ["bottom", "top"], "method": mf.Elasticity(increments=3)}
    result = mf.deform(mesh, {"wall": mf.Rotate(10, axis=(1, 0, 0))}, **options)
    assert result.quality.worst > 0.8 * result.quality.worst_before
    assert np.abs(radii(mesh, result.points, "bottom") - 8).max() < 5e-3


def test_no_motion_changes_no_bit():
    mesh, motion = wing_on_fuselage(1e-3)
    result = mf.deform(mesh, {"wall": 0 * motion}, sliding=["bottom", "top"])
    assert np.array_equal(result.points, mesh.points)


def test_a_sliding_group_needs_a_surface():
    mesh = box("hexahedron", 3).with_group("scattered", [0, 6, 27, 45, 55])
    with pytest.raises(mf.InputError, match="'scattered' holds no whole side"):
        mf.deform(mesh, {"xmax": mf.Translate((0.1, 0, 0))}, sliding="scattered")


def test_fixed_wins_over_curved_sliding():
    mesh = annulus()
    points = mf.deform(mesh, {"wall": mf.Rotate(5)}, sliding="far", fixed="far").points
    assert np.array_equal(points[mesh.groups["far"]], mesh.points[mesh.groups["far"]])


@pytest.mark.parametrize("degrees", [60, 170])
@pytest.mark.parametrize("method", ["auto", mf.Elasticity(increments=8)])
def test_a_rotor_takes_the_nodes_of_its_casing_far_round(degrees, method):
    flat = annulus(48, 8, 0.02, 0.4)
    radius = np.repeat(1 + np.r_[0, np.geomspace(0.02, 0.4, 8)], 48)[:, None]
    angle = np.tile(np.arange(48) * np.pi / 24, 9)
    mesh = flat.with_points(radius * np.column_stack([np.cos(angle), np.sin(angle)]))
    result = mf.deform(mesh, {"wall": mf.Rotate(degrees)}, sliding="far", method=method)
    assert np.abs(np.linalg.norm(result.points[mesh.groups["far"]], axis=1) - 1.4).max() < 1e-5
    assert result.quality.worst > 0.8 * result.quality.worst_before


def test_derivatives_stay_exact_far_round_a_curve():
    mesh = annulus(32, 8, 0.05, 2.0)
    deformer = mf.Deformer(mesh, "wall", sliding="far", method=mf.Laplace(rounds=3))
    wall = mesh.points[deformer.nodes]
    motion, change = mf.Rotate(80)(wall), np.sin(wall)
    ahead, behind = (deformer(motion + step * change).points for step in (1e-6, -1e-6))
    assert np.abs(deformer(motion).jvp(change) - (ahead - behind) / 2e-6).max() < 1e-5


@pytest.mark.parametrize("method", ["laplace", "elasticity"])
def test_a_periodic_passage_turns_as_a_whole_with_its_blade(method):
    """The rims of hub and casing are periodic cuts, not edges to stay on."""
    mesh, turn = mf.read(SAMPLES / "passage.su2"), mf.Rotate(5, axis=(1, 0, 0))
    roles = {
        "sliding": ["hub", "shroud", "inlet", "outlet"],
        "periodic": [("periodic_a", "periodic_b")],
    }
    result = mf.deform(mesh, {"blade": turn}, method=method, **roles)
    rigid = turn(mesh.points)
    assert np.abs(result.points - mesh.points - rigid).max() < 0.02 * np.abs(rigid).max()


def test_derivatives_where_a_curved_wall_meets_a_periodic_face():
    """Differences agree only as far as the fitted continuation of the walls is smooth."""
    mesh = mf.read(SAMPLES / "passage.su2")
    roles = {"sliding": ["hub", "shroud"], "periodic": [("periodic_a", "periodic_b")]}
    deformer = mf.Deformer(mesh, ["blade"], method=mf.Laplace(rounds=1), **roles)
    blade = mesh.points[deformer.nodes]
    shift = mf.Rotate(3, axis=(1, 0, 0))(blade) + np.array([0.02, 0, 0])
    direction = np.cross((1, 0, 0), blade + shift) + np.array([0.5, 0, 0])
    result, weights = deformer(shift), np.random.default_rng(0).normal(size=mesh.points.shape)
    tangent = result.jvp(direction)
    assert np.vdot(result.vjp(weights), direction) == pytest.approx(
        np.vdot(weights, tangent), rel=1e-8
    )
    up, down = (deformer(shift + h * direction).points for h in (1e-5, -1e-5))
    assert np.abs((up - down) / 2e-5 - tangent).max() < 1e-3 * np.abs(tangent).max()


@pytest.mark.parametrize("method", [mf.Laplace(rounds=1), mf.Cycles()])
@pytest.mark.parametrize("kind", ["hexahedron", "tetra", "hexahedron20", "tetra10"])
def test_the_motion_has_a_derivative_at_rest(kind, method):
    mesh = box(kind, 6)
    radius, angle = 1 + mesh.points[:, 0], 1.5 * mesh.points[:, 1] ** 1.5
    mesh = mesh.with_points(
        np.column_stack([radius * np.cos(angle), radius * np.sin(angle), mesh.points[:, 2]])
    )
    deformer = mf.Deformer(mesh, "ymin", sliding=["xmin", "xmax"], method=method)
    wall = mesh.points[deformer.nodes]
    lean = np.sin(np.pi * wall[:, 2:]) * wall[:, :1] * (0, 1, 0)
    tangent = deformer(0 * lean).jvp(lean)
    for step in (1e-6, -1e-6):
        assert np.abs((deformer(step * lean).points - mesh.points) / step - tangent).max() < 1e-4


@pytest.mark.parametrize("size", [0, 3e-4])
def test_a_second_order_curve_has_a_derivative_at_and_near_rest(size):
    mesh = box("quad8", 4)
    radius, angle = 1 + mesh.points[:, 0], 1.5 * mesh.points[:, 1]
    mesh = mesh.with_points(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    deformer = mf.Deformer(mesh, "ymin", sliding=["xmin", "xmax"], method="cycles")
    lean = np.sin(np.pi * mesh.points[deformer.nodes, :1]) * (0, 10)
    tangent = deformer(size * lean).jvp(lean)
    for step in (1e-8, -1e-8):
        change = deformer((size + step) * lean).points - deformer(size * lean).points
        assert np.abs(change / step - tangent).max() < 1e-4


@pytest.mark.parametrize("roles", [{"periodic": [("ymin", "ymax")]}, {"free": ["ymin", "ymax"]}])
def test_a_curved_line_slides_on_past_a_periodic_or_free_end(roles):
    mesh = box("quad", 14)
    radius, angle = 1 + mesh.points[:, 0], 0.9 * mesh.points[:, 1]
    mesh = mesh.with_points(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    result = mf.deform(mesh, {"xmin": mf.Rotate(10)}, sliding="xmax", **roles)
    assert result.points == pytest.approx(mesh.points + mf.Rotate(10)(mesh.points), abs=0.02)


@pytest.mark.parametrize("sides", [{"free": ["ymin", "ymax"]}, {"periodic": [("ymin", "ymax")]}])
def test_nodes_that_cross_the_border_of_their_surface_have_a_derivative_at_rest(sides):
    grid = box("hexahedron", 8)
    x, y, z = grid.points.T
    angle = np.pi / 3 * y + 0.2 * z
    passage = grid.with_points(
        np.column_stack([(1 + x) * np.cos(angle), (1 + x) * np.sin(angle), z])
    )
    deformer = mf.Deformer(passage, "zmin", sliding=["xmin", "xmax"], method="cycles", **sides)
    lift = np.tile([0, 0, 0.2], (len(deformer.nodes), 1))
    tangent = deformer(0 * lift).jvp(lift)
    for step in (1e-6, -1e-6):
        assert np.abs((deformer(step * lift).points - passage.points) / step - tangent).max() < 1e-7
