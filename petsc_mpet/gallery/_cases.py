"""The problems of Piersanti, Lee, Thompson, Mardal and Rognes."""

from typing import Any

import firedrake as fd
import numpy as np

from .._model import Parameters
from ._problem import Problem, mpet_problem, mpt_problem


def square(
    n: int = 16,
    *,
    K2: float = 1,
    exchange: float = 1,
    lmbda: float = 1,
    storage: float = 1,
    clamped: Any = (1, 2),
    comm: Any = fd.COMM_WORLD,
) -> Problem:
    """Return two networks on the unit square, with τ = μ = K₁ = 1 and α = 1/2.

    Pressures vanish on the boundary, and u on the `clamped` sides. The load is ours.
    """
    parameters = Parameters(
        mu=1, lmbda=lmbda, alpha=0.5, storage=storage, conductivity=[1, K2], exchange=exchange
    )
    mesh = fd.UnitSquareMesh(n, n, comm=comm)
    problem = mpet_problem(mesh, 2, parameters)
    W, (x, y) = problem.space, fd.SpatialCoordinate(mesh)
    v, _, q1, _ = fd.TestFunctions(W)
    problem.L += (fd.inner(fd.as_vector([y, x * x - 1]), v) - (1 + x) * q1) * fd.dx
    problem.bcs = [fd.DirichletBC(W.sub(0), 0, clamped)]
    problem.bcs += [fd.DirichletBC(W.sub(j), 0, "on_boundary") for j in (2, 3)]
    return problem


def footing(
    n: int = 8, *, exchange: float = 1e-6, comm: Any = fd.COMM_WORLD, **changes: Any
) -> Problem:
    """Return the unit cube under a load of 0.1 on the middle of its top, with τ = 0.1.

    The base is clamped, and all but the top is drained. `changes` replace `Parameters`.
    """
    values = {"youngs_modulus": 3e4, "poisson_ratio": 0.45, "conductivity": 1e-6, "dt": 0.1}
    mesh = fd.UnitCubeMesh(n, n, n, comm=comm)
    problem = mpet_problem(
        mesh, 2, Parameters(**values | {"alpha": 0.5} | changes, exchange=exchange)
    )
    W, (x, y, _) = problem.space, fd.SpatialCoordinate(mesh)
    loaded = fd.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25)
    problem.L -= fd.conditional(loaded, 0.1, 0) * fd.TestFunctions(W)[0][2] * fd.ds(6)
    problem.bcs = [fd.DirichletBC(W.sub(0), 0, 5)]
    problem.bcs += [fd.DirichletBC(W.sub(j), 0, (1, 2, 3, 4, 5)) for j in (2, 3)]
    return problem


def mpt(mesh: Any, conductivity: Any, exchange: Any) -> Problem:
    """Return steady networks that vanish on the boundary, each with a source of its own."""
    networks = np.size(conductivity)
    problem = mpt_problem(mesh, networks, Parameters(conductivity=conductivity, exchange=exchange))
    W, x = problem.space, fd.SpatialCoordinate(mesh)[0]
    problem.L += sum((1 + j * x) * q for j, q in enumerate(fd.TestFunctions(W))) * fd.dx
    problem.bcs = [fd.DirichletBC(part, 0, "on_boundary") for part in W]
    return problem


def cardiac(
    n: int = 16,
    *,
    conductivity: Any = (1, 2, 10),
    exchange: Any = (0.02, 0, 0.05),
    comm: Any = fd.COMM_WORLD,
) -> Problem:
    """Return arteries, capillaries and veins in a cube of heart muscle; mm, kPa and s.

    The coefficients are those of Michler et al. The 50 mm cube and the pressures on one
    of its faces are ours.
    """
    mesh = fd.CubeMesh(n, n, n, 50, comm=comm)
    problem = mpt_problem(mesh, 3, Parameters(conductivity=conductivity, exchange=exchange))
    pressures = zip(problem.space, (12, 4, 1), strict=True)
    problem.bcs = [fd.DirichletBC(part, pressure, 1) for part, pressure in pressures]
    return problem
