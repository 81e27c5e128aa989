"""The default's first method, and what "auto" makes of it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import morphfem as mf
from morphfem._core import memory
from morphfem.mesh.base import topology_of
from morphfem.mesh.numbering import local_order
from morphfem.solvers.amg.levels import Part
from tests.grids import (
    SAMPLES,
    annulus,
    box,
    extrude,
    jitter,
    random_rotation,
    real_mesh,
)
from tests.motion.test_derivatives import check, wave

SOLVERS = ["direct", "multigrid"]


def channel():
    """Four by one, with wall layers at the bottom and the top."""
    mesh = box("quad", 40)
    half = np.r_[0, np.cumsum(1.46 ** np.arange(20))]
    heights = np.r_[half, 2 * half[-1] - half[-2::-1]] / (2 * half[-1])
    x, y = mesh.points.T
    return mesh.with_points(np.column_stack([4 * x, heights[np.rint(40 * y).astype(int)]]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("mesh", [channel(), jitter(box("tetra", 9), 0.02), box("hexahedron20", 4)])
def test_an_affine_motion_of_all_boundaries_is_reproduced(mesh, solver):
    strain = 0.2 * np.random.default_rng(0).normal(size=(mesh.dim, mesh.dim))
    matrix = (1.4 * np.eye(mesh.dim) + strain) @ random_rotation(mesh.dim)
    move = {"boundary": lambda points: points @ matrix + 3 - points}
    result = mf.deform(mesh, move, method=mf.Cycles(solver=solver))
    assert np.abs(result.points - mesh.points @ matrix - 3).max() < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("matrix", "moved", "roles"),
    [
        ([[1, 0], [0, 0.3]], ["xmin", "xmax", "ymax"], {}),
        ([[1, 0.5], [0, 1.2]], ["xmin", "xmax", "ymax"], {}),
        ([[1, 0], [0, 0.1]], ["ymax"], {"sliding": ["xmin", "xmax"]}),
        ([[1, 0], [0, 0.7]], ["ymax"], {"sliding": ["xmin", "xmax", "ymin"]}),
        ([[1, 0], [0, 0.7]], ["ymax"], {"sliding": "ymin", "periodic": [("xmin", "xmax")]}),
        ([[1, 0.5], [0, 0.8]], ["ymax"], {"periodic": [("xmin", "xmax")]}),
        ([[1, 0], [0.1, 0.5]], ["ymin", "ymax"], {"sliding": ["xmin", "xmax"]}),
    ],
)
def test_an_affine_motion_may_leave_a_wall_fixed_or_let_it_slide(matrix, moved, roles, solver):
    mesh, gradient = channel(), np.transpose(matrix) - np.eye(2)
    moves = dict.fromkeys(moved, lambda points: points @ gradient)
    result = mf.deform(mesh, moves, method=mf.Cycles(solver=solver), **roles)
    assert np.abs(result.points - mesh.points - mesh.points @ gradient).max() < 1e-12


def test_a_tilted_piston_shears_a_duct_uniformly():
    mesh, gradient = jitter(box("tetra", 6), 0.02), np.outer((0.3, -0.2, 0.5), (0, 0, 1))
    moves = dict.fromkeys(("zmin", "zmax"), lambda points: points @ gradient)
    result = mf.deform(mesh, moves, sliding=["xmin", "xmax", "ymin", "ymax"], method="cycles")
    assert np.abs(result.points - mesh.points - mesh.points @ gradient).max() < 1e-12


def test_a_small_body_over_a_flat_floor_keeps_its_wall_layers():
    grid = box("quad", 40)
    centres = grid.points[grid.cells["quad"]].mean(axis=1)
    is_kept = (np.abs(centres - 0.5) > (0.1, 0.025)).any(axis=1)
    mesh = mf.Mesh(grid.points, {"quad": grid.cells["quad"][is_kept]}, grid.groups).with_group(
        "body", lambda x: (np.abs(x - 0.5) < (0.101, 0.026)).all(axis=1)
    )
    roles = {"periodic": [("xmin", "xmax")], "sliding": "ymax", "method": "cycles"}
    result = mf.deform(mesh, {"body": mf.Translate((0.1, 0))}, **roles)
    explicit = mf.deform(
        mesh, {"body": mf.Translate((0.1, 0))}, **roles | {"method": mf.Laplace(rounds=1)}
    )
    assert result.quality.worst > explicit.quality.worst


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("share", "sliding"), [(0, []), (1, []), (1, ["ymin"])])
def test_derivatives_between_two_flat_walls(share, sliding, solver):
    mesh = jitter(box("quad", 12), 0.02)
    wall = mesh.points[mesh.groups["ymax"]]
    shift, direction = (wave(wall, seed) + np.array([0.3, -1]) for seed in (0, 2))
    for field in (shift, direction):
        field[-1] = field[0]
    roles = {"periodic": [("xmin", "xmax")], "sliding": sliding}
    check(mesh, "ymax", roles, 0.1 * share * shift, direction, mf.Cycles(solver=solver))


def ellipse(far):
    """A chord of one and a thickness of 4%, with nodes that crowd at its two edges."""
    angle, wall = np.arange(256) * np.pi / 128, np.arctanh(0.04)
    heights = wall + (np.arccosh(2 * far) - wall) * np.r_[0, np.geomspace(1e-6, 1, 59)][:, None]
    points = np.stack([np.cosh(heights) * np.cos(angle), np.sinh(heights) * np.sin(angle)], axis=-1)
    index = np.arange(60 * 256).reshape(60, 256)
    turned = np.roll(index, -1, axis=1)
    quads = np.stack([index[:-1], index[1:], turned[1:], turned[:-1]], axis=-1).reshape(-1, 4)
    return mf.Mesh(points.reshape(-1, 2) / 2, {"quad": quads}, {"wall": index[0]})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("far", [20, 500])
def test_the_rotation_of_a_tab_dies_away_at_its_own_scale(far, solver):
    mesh = ellipse(far)
    deformer = mf.Deformer(mesh, "wall", method=mf.Cycles(solver=solver))
    x = mesh.points[deformer.nodes, :1]
    for length in (0.0025, 0.02):
        tab = (x - x.max() + length).clip(0) * (0, 0.5)
        assert np.abs(deformer(tab).points - mesh.points).max() < 6 * tab.max()


def wall_angles(points):
    """The angle between the wall of an ``ellipse`` and each of its first edges, in degrees."""
    wall, normals = points[:256] @ (1, 1j), (points[256:512] - points[:256]) @ (1, 1j)
    return np.degrees(np.angle(normals / (np.roll(wall, -1) - np.roll(wall, 1))))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_flap_does_not_tilt_the_wall_layers_ahead_of_it(solver):
    mesh, hinge = ellipse(20), mf.Rotate(-25, (0.2, 0))
    flap = {"wall": lambda x: hinge(x) * ((x[:, :1] - 0.1) / 0.2).clip(0, 1)}
    result = mf.deform(mesh, flap, method=mf.Cycles(solver=solver))
    tilts = wall_angles(result.points) - wall_angles(mesh.points)
    assert np.abs(tilts[mesh.points[:256, 0] < 0]).max() < 0.05


def test_wall_layers_shear_with_their_body_only_on_request():
    mesh, shear = ellipse(20), {"wall": lambda x: 0.5 * x * (1, 0)}
    tilts = [
        wall_angles(mf.deform(mesh, shear, method=mf.Cycles(orthogonal=flag)).points)
        - wall_angles(mesh.points)
        for flag in (True, False)
    ]
    # A stretch by 1.5 tilts a normal by at most 22.6 degrees.
    assert np.abs(tilts[0])[np.abs(mesh.points[:256, 0]) < 0.499].max() < 0.1
    assert np.abs(tilts[1]).max() == pytest.approx(22.6, abs=1)


@pytest.mark.parametrize("method", ["auto", "cycles"])
@pytest.mark.parametrize(
    ("phase", "roles"),
    [(np.pi / 4, {"sliding": ["xmin", "xmax"]}), (np.pi / 2, {"periodic": [("xmin", "xmax")]})],
)
def test_a_wave_does_not_tilt_the_layers_on_its_fixed_bed(phase, roles, method):
    mesh, shift = channel(), np.pi / 2 * ("periodic" in roles)
    surface = {"ymax": lambda x: np.cos(phase * x[:, :1] + shift) * (0, 0.15)}
    cells = mesh.cells["quad"][np.isin(mesh.cells["quad"], mesh.groups["ymin"]).any(axis=1)]
    points = mf.deform(mesh, surface, method=method, **roles).points
    edges = points[cells[:, 3]] - points[cells[:, 0]]
    assert np.degrees(np.arctan(np.abs(edges).min(axis=1) / np.abs(edges).max(axis=1))).max() < 0.1


def test_auto_shears_the_wall_layers_of_a_channel_only_for_an_affine_motion():
    mesh = channel()
    for power in (1, 2):
        bend = {"boundary": lambda x, power=power: (x[:, :1] / 4) ** power * (0, 0.4)}
        assert mf.deform(mesh, bend).method.orthogonal == (power == 2)


def test_auto_shears_the_wall_layers_of_a_swept_wing_for_its_worst_corner():
    wing = mf.read(SAMPLES / "wing.su2")
    sweep = {"wing": lambda x: x[:, 1:2] * (0.4, 0, 0.1)}
    auto, *others = (
        mf.deform(wing, sweep, sliding="symmetry", method=method).quality.worst
        for method in ("auto", mf.Cycles(), mf.Cycles(orthogonal=False))
    )
    assert auto > 0.97 * max(others)


@pytest.mark.parametrize("depth", [0.3, -0.5])
def test_a_bump_leaves_the_far_corners_of_a_closed_channel_square(depth):
    mesh = channel()
    bump = {"ymin": lambda x: depth * np.exp(-4 * (x[:, :1] - 2) ** 2) * (0, 1)}
    worst = mf.deform(mesh, bump, method=mf.Cycles(solver="direct")).quality.scaled_jacobian
    assert worst[np.abs(mesh.points[mesh.cells["quad"], 0] - 2).min(axis=1) > 1.5].min() > 0.99


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("motion", [mf.Rotate(30), mf.Scale((1.5, 1.2))], ids=repr)
def test_a_separate_part_at_rest_stays_at_rest(motion, solver):
    ring = annulus(32, 8)
    count, wall = len(ring.points), ring.groups["wall"]
    mesh = mf.Mesh(
        np.vstack([ring.points, ring.points + np.array([1, 0])]),
        {kind: np.vstack([cells, cells + count]) for kind, cells in ring.cells.items()},
        {"first": wall, "second": wall + count},
    )
    moves, method = {"first": motion, "second": mf.Translate((0, 0))}, mf.Cycles(solver=solver)
    result = mf.deform(mesh, moves, method=method)
    assert np.abs(result.points - mesh.points)[count:].max() < 1e-12
    change = wave(mesh.points[np.r_[wall, wall + count]], 0)
    assert np.vdot(result.vjp(mesh.points), change) == pytest.approx(
        np.vdot(mesh.points, result.jvp(change)), rel=1e-9
    )


def test_a_local_rotation_stays_near_the_body():
    mesh = annulus(96, 40, 1e-4, 1000)
    wall = mesh.points[mesh.groups["wall"]]
    bump = np.exp(-(((wall[:, :1] - 1) / 0.02) ** 2)) * (wall[:, 1:] > -1e-9)
    moved = mf.deform(mesh, {"wall": 2.5e-3 * bump * (0, 1)}).points - mesh.points
    assert np.linalg.norm(moved, axis=1).max() < 30 * 2.5e-3


def test_a_growing_body_pushes_no_node_much_farther_than_its_wall():
    mesh = annulus(48, 30, 1e-4, 3)
    result = mf.deform(mesh, {"wall": mf.Scale(2)}, method="cycles")
    assert np.abs(result.points - mesh.points).max() < 1.4


def test_a_large_mesh_keeps_its_prescribed_field_in_few_pages(monkeypatch):
    mesh, move = box("hexahedron", 8), {"xmin": lambda x: 0.2 * x * (1 - x)}
    plain = mf.deform(mesh, move, method=mf.Cycles(solver="multigrid"))
    monkeypatch.setattr(memory, "_LEAST_NODES", 0)
    sparing = mf.deform(mesh, move, method=mf.Cycles(solver="multigrid"))
    assert np.array_equal(plain.points, sparing.points)


def test_the_cycle_is_symmetric_across_the_parts_of_the_threads():
    mesh = extrude(annulus(64, 30, 1e-6), 12, 3.0)
    deformer = mf.Deformer(
        mesh, "wall", sliding=["bottom", "top"], method=mf.Cycles(solver="multigrid")
    )
    wall, weights = mesh.points[deformer.nodes], np.cos(mesh.points)
    result, direction = deformer(0.02 * wave(wall, 0) * (1, 1, 0)), wave(wall, 1)
    assert np.vdot(result.vjp(weights), direction) == pytest.approx(
        np.vdot(weights, result.jvp(direction)), rel=1e-9
    )


def test_auto_does_not_accept_crushed_rectangles():
    mesh = channel()
    for stroke in (0.55, 0.59, 0.62):
        result = mf.deform(mesh, {"ymax": mf.Translate((0, -stroke))}, sliding=["xmin", "xmax"])
        assert result.quality.size_change.min() > 0.1


def test_auto_tries_elasticity_where_the_nonlinear_method_leaves_poor_cells():
    grid = jitter(box("tetra", 8), 0.02)
    mesh = grid.with_group("core", lambda x: (np.abs(x - 0.5) < 0.16).all(axis=1))
    move = {"core": mf.Translate((0.3, 0, 0))}
    auto, *others = (
        mf.deform(mesh, move, method=name).quality.worst
        for name in ("auto", "elasticity", "hyperelastic")
    )
    assert auto > 0.98 * max(others)


@pytest.mark.parametrize(("degrees", "worst"), [(20, 0.42), (60, 0.42), (135, 0.41)])
def test_auto_is_as_good_as_the_best_method_on_a_turned_airfoil(degrees, worst):
    mesh = mf.read(real_mesh("su2/mesh_RAE2822_turb.su2"))
    result = mf.deform(mesh, {"AIRFOIL": mf.Rotate(degrees, (0.25, 0))})
    assert result.quality.worst > worst
    assert isinstance(result.method, mf.Cycles) == (degrees == 20)


@pytest.mark.parametrize(("share", "orthogonal"), [(0, True), (1, True), (1, False)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_derivatives_with_a_plane_of_symmetry_and_at_rest(solver, share, orthogonal):
    mesh = extrude(annulus(24, 12), 6, 3.0)
    wall = mesh.points[mesh.groups["wall"]]
    shift, direction = (wall[:, 2:] / 3 * wave(wall, seed) for seed in (0, 1))
    roles = {"sliding": ["bottom"], "free": ["top"]}
    check(mesh, "wall", roles, 0.1 * share * shift, direction, mf.Cycles(1, solver, orthogonal))


def test_more_cycles_come_nearer_to_the_solution():
    mesh = extrude(annulus(32, 14), 10, 3.0)
    move = {"wall": lambda points: 0.02 * points[:, 2:] ** 2 * (0.3, 1, 0)}
    few, more, exact = (
        mf.deform(mesh, move, sliding="bottom", free="top", method=mf.Cycles(n, "multigrid")).points
        for n in (1, 6, 60)
    )
    assert np.abs(more - exact).max() < 0.1 * np.abs(few - exact).max() < 0.01


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_result_does_not_depend_on_the_threads(is_shuffled, monkeypatch):
    grid, found = box("hexahedron", 28), []
    order = np.arange(len(grid.points))
    if is_shuffled:
        np.random.default_rng(0).shuffle(order)
    places = np.argsort(order)
    for threads in "1", "2", "5":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        cells = {"hexahedron": places[grid.cells["hexahedron"]]}
        mesh = mf.Mesh(grid.points[order], cells, {"wall": places[grid.groups["xmin"]]})
        result = mf.deform(
            mesh, {"wall": lambda x: 0.02 * x * (1 - x)}, method=mf.Cycles(1, "multigrid")
        )
        found.append((result.points - mesh.points, result.vjp(mesh.points)))
    for moves, gradient in found[1:]:
        assert np.abs(moves - found[0][0]).max() < 1e-15
        assert np.abs(gradient - found[0][1]).max() < 1e-11 * np.abs(gradient).max()


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_vjp_leaves_its_argument_alone(solver):
    mesh = jitter(box("tetra", 6), 0.02)
    move, method = {"xmin": lambda x: 0.1 * x * (1 - x)}, mf.Cycles(solver=solver)
    result, weights = mf.deform(mesh, move, sliding="ymin", method=method), np.cos(mesh.points)
    result.vjp(weights)
    assert np.array_equal(weights, np.cos(mesh.points))
    assert weights.flags.writeable


def test_a_method_that_changes_the_solution_of_cycles_still_keeps_the_conditions():
    class Damped(mf.Cycles):
        def prepare(self, problem):
            mover = super().prepare(problem)

            def move(path):
                whole = mover(path)
                return replace(
                    whole, displacement=0.9 * whole.displacement, vjp=lambda x: 0.9 * whole.vjp(x)
                )

            return move

    mesh = box("quad", 8)
    result = mf.deform(mesh, {"xmin": mf.Translate((0.1, 0))}, free="ymin", method=Damped())
    on_wall = np.isin(np.arange(len(mesh.points)), mesh.groups["xmin"])
    assert np.allclose((result.points - mesh.points)[on_wall], (0.1, 0), rtol=0, atol=1e-15)
    assert np.allclose(result.vjp(np.outer(on_wall, (1, 2))), (1, 2), rtol=0, atol=1e-15)


def test_auto_does_not_excuse_cells_that_its_first_method_has_spoilt():
    square = box("quad", 20)
    channel = square.with_points(square.points * (4, 1))
    moves = dict.fromkeys(("xmin", "xmax", "ymax"), lambda x: 0.5 * x[:, 1:] * (1, 0))
    best = mf.deform(channel, moves, method="laplace").quality.worst
    assert mf.deform(channel, moves).quality.worst > 0.98 * best


def test_auto_recovers_where_the_nonlinear_method_slides_too_far():
    ring, angle = annulus(48, 19), np.arange(48) * np.pi / 24
    heights = 0.12 + 1.42 * np.r_[0, np.geomspace(1e-3, 1, 19)][:, None]
    points = np.stack([np.cosh(heights) * np.cos(angle), np.sinh(heights) * np.sin(angle)], axis=-1)
    index = np.arange(20 * 48).reshape(20, 48)
    turned = np.roll(index, -1, axis=1)
    quads = np.stack([index[:-1], index[1:], turned[1:], turned[:-1]], axis=-1).reshape(-1, 4)
    mesh = mf.Mesh(points.reshape(-1, 2) / 2, {"quad": quads}, ring.groups)
    assert mf.deform(mesh, {"wall": mf.Translate((0.17, 0.5))}, sliding="far").quality.worst > 0.3


def test_a_speck_far_from_another_body_rotates_with_its_cells():
    large = small = annulus(32, 8)
    count = len(large.points)
    mesh = mf.Mesh(
        np.vstack([large.points + np.array([20, 0]), 1e-8 * small.points]),
        {kind: np.vstack([cells, cells + count]) for kind, cells in large.cells.items()},
        {"large": large.groups["wall"], "small": small.groups["wall"] + count},
    )
    moves = {"large": mf.Rotate(10, (20, 0)), "small": mf.Rotate(10)}
    quality = mf.deform(mesh, moves, method="cycles").quality
    assert quality.worst > 0.9 * quality.worst_before


def test_conjugate_gradients_take_over_from_a_poor_factorization(monkeypatch):
    mesh, turn = annulus(32, 14, 1e-5), {"wall": mf.Rotate(10)}
    refined = mf.deform(mesh, turn, method="cycles")
    monkeypatch.setattr("morphfem.solvers.stationary._SLOWEST_REFINEMENT", 0)
    solved = mf.deform(mesh, turn, method="cycles")
    assert np.abs(solved.points - refined.points).max() < 1e-9
    assert np.allclose(solved.vjp(mesh.points), refined.vjp(mesh.points))


def shuffled(mesh):
    """Return the mesh with its nodes in a random order, and that order."""
    order = np.random.default_rng(0).permutation(len(mesh.points))
    places = np.argsort(order)
    cells, groups = ({k: places[v] for k, v in x.items()} for x in (mesh.cells, mesh.groups))
    other = mf.Mesh(mesh.points[order], cells, groups)
    assert local_order(topology_of(other).adjacency) is not None
    return other, order


ENDS = [{"sliding": "bottom", "free": "top"}, {"periodic": [("bottom", "top")]}]


def twist(x):
    return mf.Rotate(8, (0.3, 0, 0), (0, 0, 1))(x) * (1 + 0.5 * np.sin(np.pi * x[:, 2:] / 3))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("roles", ENDS)
def test_derivatives_in_a_meshers_numbering(roles, solver):
    mesh = shuffled(extrude(annulus(32, 12), 6, 3.0))[0]
    wall = mesh.points[mf.Deformer(mesh, "wall", **roles).nodes]
    direction = wave(wall * (1, 1, 0), 1) * (1, 1, 0)
    check(mesh, "wall", roles, twist(wall), direction, mf.Cycles(1, solver))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("roles", ENDS)
def test_renumbering_inside_does_not_change_the_move(roles, solver, monkeypatch):
    # The two orders give different hierarchies, so both have to converge.
    monkeypatch.setattr("morphfem.motion.methods.reach._SHARE_TOLERANCE", 1e-11)
    mesh, method = shuffled(extrude(annulus(32, 12), 6, 3.0))[0], mf.Cycles(80, solver)
    renumbered = mf.deform(mesh, {"wall": twist}, method=method, **roles)
    monkeypatch.setattr("morphfem.motion.methods.cycles.local_order", lambda graph: None)
    as_given = mf.deform(mesh, {"wall": twist}, method=method, **roles)
    assert np.abs(renumbered.points - as_given.points).max() < 1e-9


def test_a_meshers_numbering_changes_no_planar_move():
    mesh, move = annulus(64, 30), {"wall": mf.Rotate(25, (0.4, 0.1))}
    other, order = shuffled(mesh)
    found = [mf.deform(m, move, method="cycles").points for m in (mesh, other)]
    assert np.abs(found[0][order] - found[1]).max() < 1e-9


@pytest.mark.parametrize("threads", "1234")
def test_later_moves_leave_earlier_results_alone(threads, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
    mesh = extrude(annulus(24, 10), 5, 3.0)
    deformer = mf.Deformer(mesh, "wall", free=["bottom", "top"], method=mf.Cycles(1, "multigrid"))
    moves = [0.05 * wave(mesh.points[deformer.nodes], seed % 2) for seed in range(6)]
    results = [deformer(move) for move in moves[:2]]
    with ThreadPoolExecutor(3) as pool:
        results += pool.map(deformer, moves[2:])
        gradients = list(pool.map(lambda result: result.vjp(mesh.points), results))
    for k in range(2, 6):
        assert np.array_equal(results[k].points, results[k % 2].points)
        assert np.array_equal(gradients[k], gradients[k % 2])
    assert not np.array_equal(results[0].points, results[1].points)


def test_the_lag_of_a_sweep_does_not_change_the_cycle(monkeypatch):
    mesh, move = box("hexahedron", 20), {"xmin": lambda x: 0.1 * x * (1 - x)}
    lagging = mf.deform(mesh, move, method=mf.Cycles(solver="multigrid"))

    def coarse_nodes_first(start, stop, *rest):
        return Part(start, stop, *rest[:-1], lag=stop - start)

    monkeypatch.setattr("morphfem.solvers.amg.levels.Part", coarse_nodes_first)
    plain = mf.deform(mesh, move, method=mf.Cycles(solver="multigrid"))
    assert np.abs(lagging.points - plain.points).max() < 1e-14
