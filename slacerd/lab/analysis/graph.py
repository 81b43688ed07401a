"""Sparse graphs, and clustering.

A graph is a symmetric boolean matrix with an empty diagonal. Matrix products are taken a batch of
rows at a time, so memory stays bounded however large the graph is.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Graph: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

BATCH = 4_000_000  # array elements; some tens of megabytes


def degrees(graph: Graph) -> Indices:
    return np.diff(graph.indptr).astype(np.int64)


def batches(costs: Indices) -> Iterator[slice]:
    """Split rows into runs that each cost about BATCH."""
    if len(costs):
        cuts = np.flatnonzero(np.diff(np.cumsum(costs) // BATCH)) + 1
        yield from (slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(costs)]))


def clustering(graph: Graph) -> float:
    """The mean local clustering coefficient; a peer with fewer than two links scores 0."""
    degree = degrees(graph)
    # With each link pointed at its busier end, a hub costs no more than its links, and each
    # triangle is a -> b -> c and a -> c in exactly one way.
    rank = np.argsort(np.argsort(degree, kind="stable")).astype(np.int32)
    upward = np.repeat(rank, degree) < rank[graph.indices]
    up = sparse.csr_array((upward, graph.indices, graph.indptr), shape=graph.shape, copy=True)
    up.eliminate_zeros()
    counts: Graph = up.astype(np.int32)
    down: Graph = counts.T.tocsr()

    triangles = np.zeros(len(degree))
    for rows in batches(graph @ degrees(counts)):
        above = counts[rows]
        a_to_c = (above @ counts).multiply(above)
        b_to_c = (down[rows] @ counts).multiply(above)
        triangles[rows] += a_to_c.sum(axis=1) + b_to_c.sum(axis=1)
        triangles += a_to_c.sum(axis=0)
    possible = np.maximum(degree * (degree - 1) // 2, 1)
    return float((triangles / possible).sum() / max(len(degree), 1))
