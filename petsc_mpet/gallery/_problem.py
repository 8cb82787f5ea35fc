"""The class `Problem`, and the equations of poroelasticity and of Darcy flow as Firedrake forms.

MPET is multiple-network poroelasticity, and MPT is the same fluid networks without a solid. Every
coefficient is a Firedrake `Constant`, so that a change of value compiles no new kernels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dx, grad, inner, sym

from .._model import Model, Parameters


@dataclass
class Problem:
    """A variational problem in Firedrake: one time step ``a == L``, with its data.

    The functions of the gallery return instances of this class. Each argument becomes an attribute
    of the same name, which you may change before calling ``solver``, for example to add a load to
    ``L``.

    Parameters
    ----------
    a : ufl.Form
        The bilinear form.
    L : ufl.Form
        The linear form. It may depend on ``previous`` and ``time``.
    solution : firedrake.Function
        The function that receives the solution, with one subfunction for each field.
    previous : firedrake.Function
        The solution of the previous time step.
    parameters : Parameters or None
        The ``Constant`` coefficients of the forms. Assigning to one changes the problem. If the
        problem has other coefficients, such as ones that vary in space, this is None or holds only
        ``dt``.
    bcs : list of firedrake.DirichletBC, optional
        The Dirichlet conditions. There are none by default.
    time : firedrake.Constant, optional
        The time at the end of the step. The default is 0.

    Examples
    --------
    Take three time steps of length 1:

    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.square(8)
    >>> solver = problem.solver(petsc_mpet.solver_parameters(), constant_jacobian=True)
    >>> for step in range(3):
    ...     _ = solver.solve()
    ...     print(float(problem.time), solver.snes.ksp.is_converged)
    ...     problem.advance()
    1.0 True
    2.0 True
    3.0 True
    """

    a: Any
    L: Any
    solution: fd.Function
    previous: fd.Function
    parameters: Parameters | None
    bcs: list[fd.DirichletBC] = field(default_factory=list)
    time: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))

    @property
    def space(self) -> Any:
        """The mixed function space of ``solution``."""
        return self.solution.function_space()

    def solver(
        self, solver_parameters: Mapping[str, Any], constant_jacobian: bool = False, **keywords: Any
    ) -> fd.LinearVariationalSolver:
        """Return a Firedrake solver whose ``solve()`` writes into ``solution``.

        Parameters
        ----------
        solver_parameters : dict
            PETSc's options, such as the result of ``petsc_mpet.solver_parameters()``.
        constant_jacobian : bool, default False
            Whether to assemble the matrix only once, and use it for all solves.
        **keywords
            Further arguments of Firedrake's ``LinearVariationalSolver``, such as ``nullspace`` or
            ``options_prefix``. By default ``appctx`` is ``{"mpet": self.parameters}``, which states
            the parameters to the preconditioner. With ``appctx={}``, the preconditioner reads the
            coefficients from the matrix.

        Returns
        -------
        firedrake.LinearVariationalSolver
            The solver. It has not solved yet.

        Examples
        --------
        >>> import petsc_mpet
        >>> from petsc_mpet import gallery
        >>> solver = gallery.square(8).solver(petsc_mpet.solver_parameters(), appctx={})
        >>> _ = solver.solve()
        >>> solver.snes.ksp.is_converged
        True
        """
        problem = fd.LinearVariationalProblem(
            self.a, self.L, self.solution, self.bcs, constant_jacobian=constant_jacobian
        )
        keywords.setdefault("appctx", {"mpet": self.parameters})
        return fd.LinearVariationalSolver(problem, solver_parameters=solver_parameters, **keywords)

    def advance(self) -> None:
        """Prepare the next time step: copy ``solution`` to ``previous``, and increase ``time``.

        The increase is ``parameters.dt``, or 1 if ``parameters`` is None.

        Examples
        --------
        >>> from petsc_mpet import gallery
        >>> problem = gallery.square(8)
        >>> float(problem.time)
        1.0
        >>> problem.advance()
        >>> float(problem.time)
        2.0
        """
        self.previous.assign(self.solution)
        self.time.assign(float(self.time) + float(self.parameters.dt if self.parameters else 1))


def mpet_problem(mesh: Any, networks: int, parameters: Parameters, degree: int = 2) -> Problem:
    """Return the equations of multiple-network poroelasticity (MPET) on a given mesh.

    The result is one backward Euler step of the total-pressure formulation, equation (4.4) of
    Piersanti et al., with Taylor–Hood elements. It has no loads and no boundary conditions: add
    those to its ``L`` and ``bcs``. To make the matrix symmetric, each network's equation is
    multiplied by ``-dt``. A source g in a network with the test function q therefore adds
    ``-dt * g * q * dx`` to ``L``.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        Any mesh.
    networks : int
        The number of fluid networks. One network gives Biot's equations.
    parameters : Parameters
        The coefficients. ``alpha``, ``conductivity`` and two elastic moduli are required. By
        default ``storage`` and ``exchange`` are 0, and ``dt`` is 1. The values are copied into new
        ``Constant`` objects, which are the result's ``parameters``.
    degree : int, default 2
        The polynomial degree of the displacement. All pressures have one degree less.

    Returns
    -------
    Problem
        The first time step, from rest. The fields are the displacement u, the total pressure p₀ = λ
        div u − Σⱼ αⱼ pⱼ, and the network pressures p₁, p₂, …, in that order.

    Raises
    ------
    MPETError
        If the number of a parameter's values does not fit ``networks``, or if only one of Young's
        modulus and Poisson's ratio is given.

    Examples
    --------
    A square that is clamped at its base and drained at its top settles under its own weight:

    >>> import firedrake as fd
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> parameters = petsc_mpet.Parameters(mu=1, lmbda=10, alpha=0.5, conductivity=[1, 1e-3])
    >>> problem = gallery.mpet_problem(fd.UnitSquareMesh(8, 8), 2, parameters)
    >>> W = problem.space
    >>> v = fd.TestFunctions(W)[0]
    >>> problem.L -= v[1] * fd.dx
    >>> problem.bcs = [fd.DirichletBC(W.sub(0), 0, 3)]
    >>> problem.bcs += [fd.DirichletBC(W.sub(j), 0, 4) for j in (2, 3)]
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> bool(problem.solution.sub(0).dat.data_ro[:, 1].mean() < 0)
    True
    """
    given = as_constants(parameters, networks)
    Q = fd.FunctionSpace(mesh, "CG", degree - 1)
    W = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", degree), *[Q] * (networks + 1)])
    (u, p0, *p), (v, q0, *q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    solution, previous = fd.Function(W), fd.Function(W)
    names = ["displacement", "total pressure", *(f"p{j + 1}" for j in range(networks))]
    for part, name in zip(solution.subfunctions, names, strict=True):
        part.rename(name)

    def dilation(p0: Any, p: list[Any]) -> Any:
        return (p0 + sum(a * pj for a, pj in zip(given.alpha, p, strict=True))) / given.lmbda

    def content(p0: Any, p: list[Any]) -> Any:
        terms = zip(given.alpha, given.storage, p, q, strict=True)
        return sum((alpha * dilation(p0, p) + s * pj) * qj for alpha, s, pj, qj in terms)

    solid = 2 * given.mu * inner(sym(grad(u)), sym(grad(v))) + p0 * div(v)
    constraint = (div(u) - dilation(p0, p)) * q0
    fluid = content(p0, p) + given.dt * flow(given.conductivity, given.exchange, p, q)
    _, old_p0, *old_p = fd.split(previous)
    a, L = (solid + constraint - fluid) * dx, -content(old_p0, old_p) * dx
    return Problem(a, L, solution, previous, given, time=fd.Constant(float(given.dt)))


def mpt_problem(mesh: Any, networks: int, parameters: Parameters, degree: int = 1) -> Problem:
    """Return the multi-compartment Darcy (MPT) equations on a given mesh: networks without a solid.

    The result is one backward Euler step with Lagrange elements, in which each equation is
    multiplied by ``dt``. With the default ``storage`` and ``dt``, it is the steady equation (1.2)
    of Piersanti et al. It has no sources and no boundary conditions: add those to its ``L`` and
    ``bcs``.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        Any mesh.
    networks : int
        The number of fluid networks.
    parameters : Parameters
        The coefficients. ``conductivity`` is required. By default ``storage`` and ``exchange`` are
        0, and ``dt`` is 1. The values are copied into new ``Constant`` objects, which are the
        result's ``parameters``.
    degree : int, default 1
        The polynomial degree of the pressures.

    Returns
    -------
    Problem
        The first time step, from rest, with one pressure field for each network.

    Raises
    ------
    MPETError
        If the number of a parameter's values does not fit ``networks``.

    Examples
    --------
    Fluid enters the first network on the left, and leaves the second on the right:

    >>> import firedrake as fd
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> parameters = petsc_mpet.Parameters(conductivity=[1, 1e-3], exchange=100)
    >>> problem = gallery.mpt_problem(fd.UnitSquareMesh(8, 8), 2, parameters)
    >>> W = problem.space
    >>> problem.bcs = [fd.DirichletBC(W.sub(0), 1, 1), fd.DirichletBC(W.sub(1), 0, 2)]
    >>> solver = problem.solver(petsc_mpet.solver_parameters())
    >>> _ = solver.solve()
    >>> solver.snes.ksp.is_converged
    True
    """
    given = as_constants(parameters, networks)
    W = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", degree)] * networks)
    p, q = fd.TrialFunctions(W), fd.TestFunctions(W)
    solution, previous = fd.Function(W), fd.Function(W)
    for j, part in enumerate(solution.subfunctions):
        part.rename(f"p{j + 1}")

    def content(p: Any) -> Any:
        return sum(s * pj * qj for s, pj, qj in zip(given.storage, p, q, strict=True))

    a = (content(p) + given.dt * flow(given.conductivity, given.exchange, p, q)) * dx
    L = content(fd.split(previous)) * dx
    return Problem(a, L, solution, previous, given, time=fd.Constant(float(given.dt)))


def flow(conductivity: Any, exchange: Any, p: Any, q: Any) -> Any:
    """Return the integrand of diffusion and exchange, Σⱼ Kⱼ∇pⱼ·∇qⱼ + Σᵢ<ⱼ ξᵢⱼ (pᵢ − pⱼ)(qᵢ − qⱼ).

    `exchange` lists the ξᵢⱼ with i < j, row by row.
    """
    terms = [inner(K * grad(pj), grad(qj)) for K, pj, qj in zip(conductivity, p, q, strict=True)]
    for xi, (i, j) in zip(exchange, combinations(range(len(p)), 2), strict=True):
        terms.append(xi * (p[i] - p[j]) * (q[i] - q[j]))
    return sum(terms)


def as_constants(parameters: Parameters, networks: int) -> Parameters:
    """Return the parameters with a `Constant` for each number, so that forms compile only once."""
    model = Model.read({}, parameters, networks)

    def wrap(value: Any) -> Any:
        if value is None:
            return None
        return [fd.Constant(x) for x in value] if np.ndim(value) else fd.Constant(value)

    names = "mu", "lmbda", "alpha", "storage", "conductivity", "dt"
    exchange = model.exchange[np.triu_indices(networks, 1)]
    return Parameters(exchange=wrap(exchange), **{x: wrap(getattr(model, x)) for x in names})
