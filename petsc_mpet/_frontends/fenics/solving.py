"""`petsc_mpet.solve`, the replacement for legacy FEniCS's `solve`.

This module checks the arguments without importing `dolfin`, and `legacy_solve.py` does the work.
"""

from collections.abc import Mapping
from typing import Any

from ..._report import MPETError
from .table import package_of


def solve(
    equation: Any,
    w: Any,
    bcs: Any = None,
    J: Any = None,
    *method: str,
    form: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    form_compiler_parameters: Mapping[str, Any] | None = None,
    **others: Any,
) -> int | None:
    """Solve a problem in legacy FEniCS with `MPETKSP` and `MPETPC`, in place of ``dolfin.solve``.

    There are three ways to call it, each on all ranks::

        solve(a == L, w, bcs)       # a linear problem
        solve(F == 0, w, bcs)       # a nonlinear problem
        solve(A, x, b, form=a)      # an assembled system

    In DOLFINx use `configure` instead, and in Firedrake `solver_parameters`.

    Parameters
    ----------
    equation : ufl.equation.Equation or dolfin.Matrix
        The equation ``a == L`` or ``F == 0``, or the assembled matrix ``A``.
    w : dolfin.Function or dolfin.Vector
        Receives the solution. For ``F == 0`` it is also the initial guess of Newton's method. For
        an assembled system it is the vector ``x``.
    bcs : dolfin.DirichletBC or list of dolfin.DirichletBC or dolfin.Vector, optional
        The Dirichlet conditions. For an assembled system it is the right-hand side ``b``.
    J : ufl.Form, optional
        The Jacobian for ``F == 0``. The default is ``derivative(F, w)``.
    *method : str
        The names of a linear solver and a preconditioner, as in
        ``solve(A, x, b, "gmres", "ilu", form=a)``. They are accepted and ignored.
    form : ufl.Form, optional
        The bilinear form that ``A`` was assembled from. An assembled system requires it.
    solver_parameters : dict, optional
        FEniCS's own entries, such as ``{"newton_solver": {"relative_tolerance": 1e-10}}``, and
        options that begin with ``ksp_``, ``pc_`` or ``mpet_``, such as ``{"ksp_rtol": 1e-10}``.
        The entries that choose or tune FEniCS's linear solver are ignored.
    form_compiler_parameters : dict, optional
        Passed to the form compiler, as in ``dolfin.solve``.
    **others
        Not supported. These are the arguments for adaptive refinement, such as ``tol`` and ``M``.

    Returns
    -------
    int or None
        The number of iterations for an assembled system, and None for an equation.

    Raises
    ------
    MPETError
        If ``w`` is not from legacy FEniCS or is on a ``MixedFunctionSpace``, if an assembled system
        comes without ``form``, or if an argument or an entry of ``solver_parameters`` is unknown.
        Also if the set-up finds a mistake in the problem, such as a term with the wrong sign.
    RuntimeError
        If the solve does not converge, as in ``dolfin.solve``. A failed linear problem leaves
        ``w`` unchanged.

    See Also
    --------
    configure

    Notes
    -----
    The solver is cached on ``w`` or ``x``. The next call with the same one reuses the set-up and
    starts from the earlier solutions, even if the form is written anew. On one rank, the solver is
    freed with ``w`` or ``x``. On several, it is freed by the first call after all ranks have freed
    that object.

    Examples
    --------
    One time step of Biot's equations. A square that is clamped at the bottom settles under its own
    weight.

    >>> import dolfin as df
    >>> from dolfin import div, dx, grad, inner, sym
    >>> import petsc_mpet
    >>> P2, P1 = df.VectorElement("P", "triangle", 2), df.FiniteElement("P", "triangle", 1)
    >>> W = df.FunctionSpace(df.UnitSquareMesh(8, 8), P2 * P1)
    >>> bcs = [df.DirichletBC(W.sub(0), (0, 0), "near(x[1], 0)")]
    >>> (u, p), (v, q) = df.TrialFunctions(W), df.TestFunctions(W)
    >>> a = (2 * inner(sym(grad(u)), sym(grad(v))) + (div(u) - p) * div(v)) * dx
    >>> a += (div(u) * q + 0.01 * inner(grad(p), grad(q))) * dx
    >>> L = -0.1 * v[1] * dx
    >>> w = df.Function(W)
    >>> petsc_mpet.solve(a == L, w, bcs)

    The same problem as an assembled system gives the same solution.

    >>> A, b = df.assemble_system(a, L, bcs)
    >>> x = df.Function(W).vector()
    >>> iterations = petsc_mpet.solve(A, x, b, form=a)
    >>> (x - w.vector()).norm("l2") < 1e-6 * x.norm("l2")
    True
    """
    if others:
        raise MPETError(f"solve: the argument {next(iter(others))} is not supported.")
    if not any(kind.__module__.startswith("dolfin.") for kind in type(w).__mro__):
        raise MPETError(
            f"solve is for legacy FEniCS, and this solution is from {package_of(w)}. In DOLFINx "
            "use petsc_mpet.configure, and in Firedrake petsc_mpet.solver_parameters()."
        )
    from . import legacy_solve

    parameters = _as_dict(solver_parameters or {})
    if hasattr(equation, "lhs"):
        compiler = _as_dict(form_compiler_parameters or {})
        legacy_solve.solve_equation(equation, w, bcs, J, parameters, compiler)
        return None
    if form is None:
        raise MPETError("solve(A, x, b) needs the form that A was assembled from, as form=a.")
    return legacy_solve.solve_system(equation, w, bcs, form, parameters)


def _as_dict(parameters: Any) -> dict[str, Any]:
    """Return a dictionary, or dolfin's `Parameters`, as nested dictionaries.

    Entries whose value is None are dropped as unset, except for PETSc's options, which may be
    flags.
    """
    entries = {name: parameters[name] for name in parameters.keys()}  # noqa: SIM118
    return {
        name: _as_dict(x) if hasattr(x, "keys") else x
        for name, x in entries.items()
        if x is not None or name.startswith(("ksp_", "pc_", "mpet_"))
    }
