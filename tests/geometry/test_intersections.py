import numpy as np
import pytest

import morphfem as mf
from morphfem.geometry.box_tree import near_pairs, tree_order
from morphfem.geometry.intersections import _cross
from tests.grids import LINEAR, annulus, box, extrude


def crossings(mesh, displacement):
    return mf.quality(mesh.with_points(mesh.points + displacement), mesh).crossings


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tree_finds_the_pairs_that_brute_force_does(dim):
    rng = np.random.default_rng(0)
    corners = rng.random((201, 1, dim)) + 0.12 * rng.normal(size=(201, dim, dim))
    corners, moves = corners[tree_order(corners.mean(axis=1))], rng.random(201) < 0.3
    every = np.argwhere(np.triu(moves | moves[:, None], 1))
    expected = every[_cross(corners[every.T], np.zeros(len(every)))[0]]
    points, facets = corners.reshape(-1, dim), np.arange(201 * dim).reshape(-1, dim)
    found = near_pairs(points, points, facets, moves, False)[0]
    assert len(expected) > 50
    assert set(map(tuple, expected)) <= set(map(tuple, found))
    assert len(found) < 4 * len(expected)


@pytest.mark.parametrize("kind", ["triangle", "quad", "quad9", "tetra", "hexahedron", "wedge18"])
def test_a_dent_crosses_the_far_side_only_when_it_is_deep_enough(kind):
    mesh = box(kind, 8)
    x, rest = mesh.points[:, 0], mesh.points[:, 1:]
    dent = np.zeros_like(mesh.points)
    dent[:, 0] = (x == 0) * np.sin(np.pi * rest).prod(axis=1)
    assert len(crossings(mesh, 0.99 * dent)) == 0
    # At the second depth the sides cross exactly at nodes, which only flat ones can be sure of.
    for depth in (1.7, 2**0.5) if kind in LINEAR else (1.7,):
        places = crossings(mesh, depth * dent)
        assert len(places)
        assert places[:, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("mesh", [annulus(), extrude(annulus())])
def test_a_rigid_motion_crosses_nothing(mesh):
    assert len(crossings(mesh, mf.Rotate(77, axis=(0, 0, 1))(mesh.points) + 3)) == 0


def test_separate_parts_may_overlap():
    one = box("quad", 2)
    cells = np.vstack([one.cells["quad"], one.cells["quad"] + 9])
    mesh = mf.Mesh(np.vstack([one.points, one.points + 2]), {"quad": cells})
    report = mf.quality(mesh.with_points(mesh.points + np.repeat([[1.7, 1.6], [0, 0]], 9, 0)), mesh)
    assert report.valid
    assert "separate parts of the mesh now overlap" in report.notes[0]


def thinned(x, depth=1.4):
    return -depth * x * (0, 1, 0)[: x.shape[1]] * np.exp(-((x[:, :1] / 0.4) ** 2))


@pytest.mark.parametrize("method", ["auto", "laplace", "elasticity", "hyperelastic", "springs"])
def test_every_method_refuses_a_body_of_negative_thickness(method):
    mesh = annulus(64)
    with pytest.raises(mf.InvertedCellsError) as raised:
        mf.deform(mesh, {"wall": thinned}, method=method)
    assert raised.value.valid_fraction < 1 / 1.4
    places = raised.value.result.quality.crossings
    assert np.abs(places) == pytest.approx(
        np.tile((0.4 * np.log(1.4) ** 0.5, 0), (len(places), 1)), abs=0.01
    )
    assert len(places)


def test_what_crossed_in_the_input_is_noted_and_not_blamed():
    mesh = mf.deform(annulus(64), {"wall": thinned}, method="laplace", check=False).mesh
    assert "crosses itself" in mf.quality(mesh).notes[0]
    result = mf.deform(mesh, {"wall": mf.Translate((0.01, 0))})
    assert any("crosses itself" in note and "as in the input" in note for note in result.notes)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sides_of_a_slit_may_move_together_or_part_but_not_pass(dim):
    square = box("quad", 8)
    points, cells = square.points, square.cells["quad"].copy()
    slit = np.flatnonzero((points[:, 1] == 0.5) & (np.abs(points[:, 0] - 0.5) < 0.2))
    above = points[cells, 1].mean(axis=1) > 0.5
    for copy, node in enumerate(slit, len(points)):
        cells[above[:, None] & (cells == node)] = copy
    groups = {"upper": len(points) + np.arange(len(slit))}
    mesh = mf.Mesh(np.vstack([points, points[slit]]), {"quad": cells}, groups)
    mesh = mesh if dim == 2 else extrude(mesh)
    lift = np.zeros_like(mesh.points)
    lift[mesh.groups["upper"], 1] = 0.03
    assert len(crossings(mesh, 0.1 * np.sin(3 * mesh.points[:, ::-1]))) == 0
    assert len(crossings(mesh, lift)) == 0
    assert len(crossings(mesh, -lift)) > 0


@pytest.mark.parametrize("count", [0, 1, 5, 64, 1000])
def test_each_branch_of_the_tree_is_split_across_its_longest_axis(count):
    points = np.random.default_rng(count).integers(0, 9, (count, 3)) * (1, 1.1, 0.3)
    order = tree_order(points)
    assert sorted(order) == list(range(count))
    for width in 2 ** np.arange(2, 11):
        for first in range(0, count - width // 2, width):
            own = points[order[first : first + width]]
            along = own[:, np.ptp(own, axis=0).argmax()]
            assert along[: width // 2].max() <= along[width // 2 :].min()


def test_threads_find_the_same_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    corners = rng.random((600, 1, 3)) + 0.2 * rng.random((600, 3, 3))
    points = corners[tree_order(corners.mean(axis=1))].reshape(-1, 3)
    inputs = points, points, np.arange(1800).reshape(-1, 3), np.ones(600, bool), False
    whole = near_pairs(*inputs)[0].tolist()
    monkeypatch.setattr("morphfem.geometry.box_tree._LEAST_SHARED", 100)
    assert len(whole) > 200 and sorted(near_pairs(*inputs)[0].tolist()) == sorted(whole)
