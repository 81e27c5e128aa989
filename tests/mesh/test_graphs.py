import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morphfem.mesh.graphs import connected_parts


@pytest.mark.parametrize("links", [0, 100, 300, 500, 2000])
def test_connected_parts_are_those_of_scipy(links):
    for seed in range(10):
        ends = np.random.default_rng(seed).integers(0, 600, (2, links), np.int32)
        graph = sparse.csr_array((np.ones(links, bool), tuple(ends)), (600, 600))
        graph = graph + graph.T
        assert np.array_equal(connected_parts(graph), connected_components(graph, False)[1])
