"""Problems on simple domains, based on the paper that introduces the preconditioner.

The paper is Piersanti, Lee, Thompson, Mardal and Rognes, "Parameter robust preconditioning by
congruence for multiple-network poroelasticity".
"""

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
    """Return poroelasticity with two fluid networks on the unit square.

    This is Example 4.1 of Piersanti et al., with Taylor–Hood elements on triangles. The time step,
    the shear modulus and the first network's conductivity are 1, and both Biot–Willis coefficients
    are 0.5. Both network pressures are zero on the whole boundary. The body force (y, x² − 1) and
    the first network's source 1 + x are not from the paper.

    Parameters
    ----------
    n : int, default 16
        The mesh has n × n squares, each split into two triangles.
    K2 : float, default 1
        The second network's conductivity.
    exchange : float, default 1
        The exchange coefficient between the two networks.
    lmbda : float, default 1
        Lamé's first parameter λ.
    storage : float, default 1
        The storage coefficient of both networks.
    clamped : int or tuple of int, default (1, 2)
        The sides on which the displacement is zero: 1 is x = 0, 2 is x = 1, 3 is y = 0 and 4 is y =
        1. The other sides are free of traction.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    Problem
        One time step. The fields are the displacement, the total pressure and the two network
        pressures.

    Raises
    ------
    MPETError
        If a coefficient is out of the range that ``Parameters`` allows.

    Examples
    --------
    Strong exchange beside a small conductivity is hard without the congruence:

    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.square(8, K2=1e-6, exchange=1e6)
    >>> solver = problem.solver(petsc_mpet.solver_parameters())
    >>> _ = solver.solve()
    >>> solver.snes.ksp.getIterationNumber() <= 30
    True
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
    """Return a footing on soil with two fluid networks, in SI units.

    This is Example 4.7 of Piersanti et al., with Taylor–Hood elements on tetrahedra. A load of 0.1
    Pa presses on the square [0.25, 0.75]² of the unit cube's top. The displacement is zero on the
    base. Both network pressures are zero on all faces except the top, which is impermeable.

    Parameters
    ----------
    n : int, default 8
        The mesh has n × n × n cubes, each split into six tetrahedra.
    exchange : float, default 1e-6
        The exchange coefficient between the two networks.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.
    **changes
        Keywords of ``Parameters`` that replace the defaults: ``youngs_modulus=3e4``,
        ``poisson_ratio=0.45``, ``conductivity=1e-6``, ``alpha=0.5``, ``storage=0`` and ``dt=0.1``.

    Returns
    -------
    Problem
        The first time step, from rest. The fields are the displacement, the total pressure and the
        two network pressures.

    Raises
    ------
    MPETError
        If a coefficient is out of its range, or ``changes`` has ``mu`` or ``lmbda``, which conflict
        with Young's modulus and Poisson's ratio.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.footing(4, poisson_ratio=0.49)
    >>> solver = problem.solver(petsc_mpet.solver_parameters())
    >>> _ = solver.solve()
    >>> solver.snes.ksp.is_converged
    True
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
    """Return steady flow in several networks without a solid, on a given mesh.

    These are the multi-compartment Darcy (MPT) equations, (1.2) in Piersanti et al., with piecewise
    linear pressures. All pressures are zero on the boundary. Network j, counted from 0, has the
    source 1 + jx, where x is the first coordinate.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        Any mesh.
    conductivity : sequence of float
        One conductivity for each network. Its length sets the number of networks.
    exchange : float or array_like
        The exchange coefficients: one value for all pairs of networks, the symmetric table with a
        zero diagonal, or the entries above that diagonal row by row.

    Returns
    -------
    Problem
        The steady problem, with one pressure field for each network.

    Raises
    ------
    MPETError
        If a coefficient is out of its range, or ``exchange`` has the wrong number of values.

    Examples
    --------
    >>> import firedrake as fd
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.mpt(fd.UnitSquareMesh(8, 8), conductivity=[1, 1e-3], exchange=100)
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> [field.name() for field in problem.solution.subfunctions]
    ['p1', 'p2']
    """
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
    """Return steady blood flow in a rigid cube of heart muscle, in units of mm, kPa and s.

    The three networks are the arteries, the capillaries and the veins. The default coefficients are
    those of Michler et al., as Table 1 of Piersanti et al. lists them. The geometry and the
    boundary conditions are not from that source. The cube is 50 mm wide, the three pressures are
    12, 4 and 1 kPa on its face x = 0, and its other faces are impermeable.

    Parameters
    ----------
    n : int, default 16
        The mesh has n × n × n cubes, each split into six tetrahedra.
    conductivity : sequence of float, default (1, 2, 10)
        The conductivities of the arteries, capillaries and veins, in mm²/(kPa s).
    exchange : sequence of float, default (0.02, 0, 0.05)
        The exchange coefficients in 1/(kPa s): between arteries and capillaries, between arteries
        and veins, and between capillaries and veins.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    Problem
        The steady problem, with three piecewise linear pressures.

    Raises
    ------
    MPETError
        If a coefficient is out of its range, or has the wrong number of values.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.cardiac(4)
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> arterial, capillary, venous = problem.solution.subfunctions
    >>> round(float(arterial.dat.data_ro.max()), 3)
    12.0
    """
    mesh = fd.CubeMesh(n, n, n, 50, comm=comm)
    problem = mpt_problem(mesh, 3, Parameters(conductivity=conductivity, exchange=exchange))
    pressures = zip(problem.space, (12, 4, 1), strict=True)
    problem.bcs = [fd.DirichletBC(part, pressure, 1) for part, pressure in pressures]
    return problem
