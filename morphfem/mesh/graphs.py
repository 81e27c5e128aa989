"""Graphs of nodes or cells: connected parts, values on edges, and the Laplacian."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import kernel, run


def components(count: int, first: Indices, second: Indices, joined: Mask | None = None) -> Indices:
    """Label the connected parts of ``count`` items, linked by all pairs or the ``joined`` ones."""
    if joined is not None:
        first, second = first[joined], second[joined]
    graph = sparse.csr_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def connected_parts(graph: sparse.csr_array) -> Indices:
    """Label the connected parts of a symmetric graph, in the order of their first nodes.

    SciPy's search takes five times as long on a mesh, and stops all other threads meanwhile.
    """
    labels = np.arange(graph.shape[0], dtype=np.int32)
    run(_join, len(labels), graph.indptr, graph.indices, out=(labels,), cost=0)
    return labels


def signed_components(
    count: int, first: Indices, second: Indices, alike: Mask
) -> tuple[Indices, Indices]:
    """Return each item's part, and signs that are equal across just the ``alike`` pairs.

    In a part that has no such signs, as a one-sided surface has not, they are all 1.
    """
    # Each item appears twice, once for each sign; a part then splits into two components.
    rows = np.concatenate([first, first + count])
    columns = np.concatenate([second + count * ~alike, second + count * alike])
    kept, negated = components(2 * count, rows, columns).reshape(2, count)
    part = np.unique(np.minimum(kept, negated), return_inverse=True)[1]
    return part, np.where(kept <= negated, 1, -1)


def graph_laplacian(weights: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix that gives node ``i`` the force ``sum w (u_i - u_j)``."""
    return sparse.diags_array(weights.sum(axis=1), format="csr") - weights


def with_values(graph: sparse.csr_array, values: Floats) -> sparse.csr_array:
    """Return the same edges with other values."""
    return sparse.csr_array((values, graph.indices, graph.indptr), graph.shape)


def rows_of(graph: sparse.csr_array) -> Indices:
    """Return the node that each stored edge starts at."""
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def edge_means(graph: sparse.csr_array, values: Floats) -> Floats:
    """Return the mean of nodal values over the two ends of each stored edge."""
    return (values[rows_of(graph)] + values[graph.indices]) / 2


def symmetric_graph(count: int, blocks: Iterable[tuple[Indices, Indices]]) -> sparse.csr_array:
    """Return the graph, with sorted indices, of rows of nodes and the pairs of columns linked."""
    parts = []
    for rows, links in blocks:
        starts, ends = np.zeros(count + 2, np.int64), np.empty(len(rows) * len(links), np.int32)
        out = starts, ends, np.full(count, -1, np.int32)
        run(_distinct_pairs, len(rows), rows, links, out=out, cost=0)
        size = starts[count]
        upper = np.ones(size, bool), ends[:size], starts[:-1].astype(np.int32)
        # Transposing sorts the indices.
        parts.append(sparse.csr_array(upper, (count, count)).T.tocsr())
    lower = sum(parts[1:], parts[0])
    return lower + lower.T.tocsr()


@kernel
def _distinct_pairs(
    start: int,
    stop: int,
    rows: Indices,
    links: Indices,
    starts: Indices,
    ends: Indices,
    seen: Indices,
) -> None:
    """A counting sort by the lower node, on one thread. SciPy would sort the repeats too."""
    for k in range(start, stop):
        for e in range(len(links)):
            starts[min(rows[k, links[e, 0]], rows[k, links[e, 1]]) + 2] += 1
    for i in range(len(seen)):
        starts[i + 2] += starts[i + 1]
    for k in range(start, stop):
        for e in range(len(links)):
            a, b = rows[k, links[e, 0]], rows[k, links[e, 1]]
            ends[starts[min(a, b) + 1]] = max(a, b)
            starts[min(a, b) + 1] += 1
    size = first = 0
    for i in range(len(seen)):
        seen[i], last = i, starts[i + 1]
        for k in range(first, last):
            if seen[ends[k]] != i:
                seen[ends[k]], ends[size] = i, ends[k]
                size += 1
        starts[i + 1], first = size, last


@kernel
def _join(start: int, stop: int, starts: Indices, columns: Indices, labels: Indices) -> None:
    """Union and find, on one thread. Until the last loop a label is a lower node of the part."""
    for i in range(start, stop):
        own = i
        for at in range(starts[i], starts[i + 1]):
            root = columns[at]
            if root < i:
                while labels[root] != root:
                    labels[root] = labels[labels[root]]
                    root = labels[root]
                labels[max(own, root)] = labels[i] = min(own, root)
                own = min(own, root)
    count = 0
    for i in range(start, stop):
        is_root = labels[i] == i
        labels[i] = count if is_root else labels[labels[i]]
        count += is_root
