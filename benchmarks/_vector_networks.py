"""A pressure-only problem on the unit cube, for any number of networks with random coefficients.

The pressures are the components of one vector-valued space, so they are interleaved node by node.
BoomerAMG's nodal coarsening needs that numbering.
"""

import firedrake as fd
import numpy as np

from petsc_mpet import gallery


def vector_networks(n: int, count: int, strength: float) -> gallery.Problem:
    """Return the problem for `count` networks, with `n` cells along each edge of the cube.

    The conductivities are log-uniform between 0.01 and 1, and the exchange coefficients between
    0.01 `strength` and `strength`.
    """
    rng, mesh = np.random.default_rng(count), fd.UnitCubeMesh(n, n, n)
    exchange = np.triu(strength * 10 ** rng.uniform(-2, 0, (count, count)), 1)
    exchange += exchange.T
    K = fd.Constant(np.diag(10 ** rng.uniform(-2, 0, count)))
    E = fd.Constant(np.diag(exchange.sum(axis=1)) - exchange)

    W = fd.VectorFunctionSpace(mesh, "CG", 1, dim=count)
    p, q, x = fd.TrialFunction(W), fd.TestFunction(W), fd.SpatialCoordinate(mesh)[0]
    a = (fd.inner(K * fd.grad(p), fd.grad(q)) + fd.inner(E * p, q)) * fd.dx
    L = sum((1 + j * x) * q[j] for j in range(count)) * fd.dx
    bcs = [fd.DirichletBC(W, 0, "on_boundary")]
    return gallery.Problem(a, L, fd.Function(W), fd.Function(W), None, bcs)
