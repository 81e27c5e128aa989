import numpy as np
import pytest
from pyamg.classical.interpolate import classical_interpolation
from pyamg.classical.split import RS
from pyamg.strength import classical_strength_of_connection
from scipy import sparse
from scipy.spatial import Delaunay

import morphfem as mf
from morphfem.mesh.graphs import graph_laplacian
from morphfem.solvers.amg.coarsening import coarsenings
from morphfem.solvers.amg.galerkin import Rounded, galerkin_product
from morphfem.solvers.amg.interpolation import interpolation


def test_large_entries_change_no_weight_and_print_nothing(capfd):
    line = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    near = abs(line).sign()
    matrix = sparse.csr_array(sparse.kron(line, near) + sparse.kron(near, line))
    blocked = np.zeros(400, int)
    plain, large = (
        next(coarsenings(Rounded.of(matrix, scale), blocked)) for scale in (1.0, 2.0**70)
    )
    assert capfd.readouterr().out == ""
    assert np.array_equal(plain.interpolation.toarray(), large.interpolation.toarray())


def test_interpolation_is_pyamgs():
    rng = np.random.default_rng(0)
    starts, ends = Delaunay(rng.random((900, 3))).vertex_neighbor_vertices
    weights = sparse.csr_array((rng.random(len(ends)) ** 3, ends, starts))
    matrix = graph_laplacian(weights + weights.T) + 0.01 * sparse.eye_array(900, format="csr")
    strong = classical_strength_of_connection(matrix, 0.4, norm="min")
    strong.setdiag(0)
    strong.eliminate_zeros()
    splitting = RS(strong, second_pass=True)
    expected = classical_interpolation(matrix, strong, splitting, modified=False).toarray()
    rounded = Rounded.of(matrix, 1.0)
    whole = interpolation(rounded, strong, splitting == 1, 0.0).toarray()
    # pyamg drops a strong fine neighbour that shares no coarse one, so that row loses its sum.
    fine, coarse = splitting == 0, strong.toarray() * splitting != 0
    shares = coarse.astype(int) @ (matrix.toarray() != 0) > 0
    rows = ~(fine & ((strong.toarray() != 0) & fine & ~shares).any(axis=1))
    assert rows.mean() > 0.95
    assert np.allclose(whole[rows], expected[rows])
    assert np.allclose(whole.sum(axis=1), 1, atol=0.02)
    trimmed = interpolation(rounded, strong, splitting == 1, 0.3).toarray()
    assert np.allclose(trimmed.sum(axis=1), whole.sum(axis=1))
    assert np.array_equal(trimmed > 0, whole >= 0.3 * whole.max(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("fine", "coarse", "density"), [(50, 0, 0.1), (300, 290, 0.01), (4000, 500, 0.008)]
)
def test_the_galerkin_product_is_scipys(fine, coarse, density):
    half, basis = (
        sparse.random_array(shape, density=density, format="csr", rng=seed, dtype=np.float32)
        for seed, shape in enumerate([(fine, fine), (fine, coarse)])
    )
    matrix = sparse.csr_array(half + half.T + sparse.eye_array(fine))
    found = galerkin_product(Rounded.of(matrix, 1.0), basis).dense()
    expected = (basis.T @ matrix @ basis).toarray()
    assert np.allclose(found, expected)
    assert np.allclose(found.sum(axis=1), expected.sum(axis=1), rtol=1e-13, atol=0)


def test_single_precision_keeps_the_weak_spring_of_a_stiff_chain():
    stiffness = 1e11 * (1 + np.random.default_rng(0).random(999))
    chain = sparse.diags_array([stiffness] * 2, offsets=[-1, 1], format="csr")
    matrix = graph_laplacian(chain) + sparse.diags_array(np.eye(1000)[0] * 1000)
    *_, last = coarsenings(Rounded.of(matrix, 1.0), np.zeros(1000, np.int8))
    assert last.matrix.dense().sum() == pytest.approx(1000, rel=1e-5)


def test_a_shuffled_numbering_gives_the_same_solution():
    rng = np.random.default_rng(1)
    axis = np.linspace(0, 1, 24)
    grid = mf.Mesh.from_blocks([np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1)])
    order = rng.permutation(len(grid.points))
    shuffled = mf.Mesh(
        grid.points[order], {"hexahedron": np.argsort(order)[grid.cells["hexahedron"]]}
    )
    found = [
        mf.deform(
            mesh.with_group("lid", lambda x: x[:, 2] == 1).with_group(
                "side", lambda x: x[:, 1] == 0
            ),
            {"lid": lambda x: 0.1 * np.sin(np.pi * x[:, :1]) * (1 - x[:, 1:2]) * [0, 0, 1]},
            sliding="side",
            method=mf.Laplace(rounds=1, solver="multigrid"),
        ).points
        for mesh in (grid, shuffled)
    ]
    assert np.abs(found[0][order] - found[1]).max() < 1e-8
