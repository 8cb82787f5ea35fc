"""Greedy aggregation of one rank's graph. An aggregate is a root node and the nodes around it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .blocks import SPARSE
from .library import call, require


def aggregates(graph: Any) -> NDArray:
    """Return the index of each node's aggregate. The aggregates are numbered from zero.

    `graph` is a square matrix in scipy's CSR, whose entries are the positive weights of the edges.
    """
    nodes = graph.shape[0]
    require(graph.shape == (nodes, nodes), "a square matrix")
    edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data.astype(float)
    owners, roots = np.full((2, nodes), -1, np.int32)
    call("aggregate", f"int {SPARSE} i4 i4", nodes, *edges, owners, roots)
    return np.unique(roots, return_inverse=True)[1]
