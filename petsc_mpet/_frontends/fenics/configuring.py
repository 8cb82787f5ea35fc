"""`configure`, which switches a solver of legacy FEniCS or DOLFINx to MPETKSP and MPETPC."""

from collections.abc import Mapping
from typing import Any, TypeVar

from petsc4py import PETSc

from ..._model import numbers, solver_parameters
from ..._options import read_options
from ..._petsc import (
    attach,
    check_installation,
    deactivate_dm,
    option_text,
    overriding,
    prefix_of,
    supplied,
    under,
)
from ..._report import MPETError
from .hooks import RAISES_BY_DEFAULT, install_hooks, is_dolfinx_newton, ksp_of, petsc_solver_of
from .jacobian import jacobian
from .lifetime import defer_destruction
from .problem import FEniCSProblem
from .table import set_form

_Solver = TypeVar("_Solver")
_TYPE_OPTIONS = "ksp_type", "ksp_python_type", "pc_type", "pc_python_type"
_ERROR_OPTION = "ksp_error_if_not_converged"
_KRYLOV_ADVICE = "Replace it by PETScKrylovSolver(), and configure that."
_NEWTON_ADVICE = "Configure the Newton solver that solves it: petsc_mpet.configure(solver, F, w)."
_SOLVE_ADVICE = "Write petsc_mpet.solve(a == L, w, bcs), or petsc_mpet.solve(F == 0, w, bcs)."
# The classes of legacy FEniCS and DOLFINx that give no access to a KSP, each with the advice for
# its error message.
_ADVICE = {
    "LUSolver": "Replace it by PETScLUSolver, and configure that.",
    "KrylovSolver": _KRYLOV_ADVICE,
    "LinearSolver": _KRYLOV_ADVICE,
    "NewtonSolver": "Write NewtonSolver(comm, petsc_mpet.configure(PETScKrylovSolver(), J), "
    "PETScFactory.instance()), or petsc_mpet.solve(F == 0, w, bcs).",
    "LinearVariationalSolver": _SOLVE_ADVICE,
    "NonlinearVariationalSolver": _SOLVE_ADVICE,
    "NonlinearProblem": _NEWTON_ADVICE,
    "NewtonSolverNonlinearProblem": _NEWTON_ADVICE,
}


def configure(solver: _Solver, a: Any, w: Any = None, **keywords: Any) -> _Solver:
    """Make a solver of legacy FEniCS or DOLFINx, or a KSP or SNES, use `MPETKSP` and `MPETPC`.

    Call it once, on all ranks, before the first solve. Then use the solver as before.

    Parameters
    ----------
    solver : object
        The solver to change. In DOLFINx: a ``LinearProblem``, a ``NewtonSolver`` or, from release
        0.10, a ``NonlinearProblem``. In legacy FEniCS: a ``PETScKrylovSolver``, ``PETScLUSolver``
        or ``PETScSNESSolver``. With either library: a ``KSP`` or ``SNES`` of petsc4py.
    a : ufl.Form or list
        The bilinear form of the solver's matrix as written in UFL, not compiled. For a block or
        nest matrix, give the nested list of the blocks' forms, as for `set_form`. If ``w`` is
        given, ``a`` is the nonlinear residual instead: a form, a list of forms, or a form on a
        ``MixedFunctionSpace``.
    w : Function or list of Function, optional
        The unknown of a nonlinear problem, with one Function for each block of the residual. The
        matrix is then taken to be the derivative of the residual with respect to ``w``. If the
        solver assembles another Jacobian, give that Jacobian as ``a``, and leave ``w`` out.
    **keywords
        The keywords of `solver_parameters`: ``rtol``, optional physical parameters such as ``mu``,
        and options such as ``ksp_monitor=None``.

    Returns
    -------
    object
        The same ``solver``, so that you can write ``configure(problem, a).solve()``.

    Raises
    ------
    MPETError
        If the solver gives no access to its KSP, as legacy FEniCS's ``LUSolver`` does not; the
        message says what to use instead. Also if ``a`` is not a UFL form of the right kind, if the
        residual does not depend on ``w``, or if a keyword is unknown or has an invalid value.

    See Also
    --------
    solve, set_form, set_fields

    Notes
    -----
    Options under the solver's prefix, such as ``-ksp_monitor``, still apply and take precedence
    over ``keywords``. Only the types of the KSP and the PC are always replaced.

    After this call, a linear solve that fails raises an exception: `MPETError` from a
    ``LinearProblem``, ``PETSc.Error`` from a KSP (or `MPETError` in PETSc 3.18), and FEniCS's usual
    ``RuntimeError`` in legacy FEniCS. To let a ``LinearProblem`` or a KSP return instead, pass
    ``ksp_error_if_not_converged=False``. A nonlinear solver still reports a failed linear solve in
    its own way, such as a SNES's negative converged reason.

    Unless the solver is a plain KSP or SNES, the ``solve`` method of its class is wrapped. Solvers
    of that class that have not been configured work as before.

    Examples
    --------
    One time step of Biot's equations in DOLFINx 0.10 or later. A square that is clamped at the
    bottom settles under its own weight.

    >>> import numpy as np
    >>> import ufl
    >>> from basix.ufl import element, mixed_element
    >>> from dolfinx import fem, mesh
    >>> from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
    >>> from mpi4py import MPI
    >>> from ufl import div, dx, grad, inner, sym
    >>> import petsc_mpet
    >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    >>> P2, P1 = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    >>> W = fem.functionspace(square, mixed_element([P2, P1]))
    >>> V, _ = W.sub(0).collapse()
    >>> bottom = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[1], 0))
    >>> bcs = [fem.dirichletbc(fem.Function(V), bottom, W.sub(0))]
    >>> (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    >>> a = (2 * inner(sym(grad(u)), sym(grad(v))) + (div(u) - p) * div(v)) * dx
    >>> a += (div(u) * q + 0.01 * inner(grad(p), grad(q))) * dx
    >>> L = -0.1 * v[1] * dx
    >>> problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="biot_")
    >>> w = petsc_mpet.configure(problem, a).solve()
    >>> problem.solver.getConvergedReason() > 0
    True

    For a nonlinear problem, give the residual and its unknown. Here the conductivity grows with the
    dilation.

    >>> u, p = ufl.split(w)
    >>> F = ufl.action(a, w) - L + 0.01 * div(u) ** 2 * inner(grad(p), grad(q)) * dx
    >>> newton = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="newton_")
    >>> w = petsc_mpet.configure(newton, F, w).solve()
    >>> newton.solver.getConvergedReason() > 0
    True
    """
    return configure_with(solver, a if w is None else jacobian(a, w), solver_parameters(**keywords))


def configure_with(solver: _Solver, a: Any, options: Mapping[str, Any]) -> _Solver:
    """Do the work of `configure`, given the bilinear form and the complete PETSc options."""
    if (petsc_solver := petsc_solver_of(solver)) is None:
        raise _no_ksp_error(solver)
    check_installation(ksp := ksp_of(petsc_solver))
    prefix, values = prefix_of(ksp), as_option_values(options)
    set_form(ksp.pc, a)
    # `set_form` defers only the PC's destruction, but destroying a SNES would reset its PC.
    defer_destruction(petsc_solver)
    with (
        supplied(prefix, values),
        overriding(prefix, {name: values[name] for name in _TYPE_OPTIONS}),
    ):
        # Analyse the form here, so that a mistake in it raises before the solver is changed.
        FEniCSProblem(ksp.pc, read_options(prefix, {}).settings)
        ksp.setFromOptions()
        user_has_chosen = _ERROR_OPTION in under(prefix) or ksp.getErrorIfNotConverged()
    if not user_has_chosen and not _caller_reports_failure(solver, petsc_solver):
        ksp.setErrorIfNotConverged(True)
        attach(ksp, RAISES_BY_DEFAULT, True)
    if isinstance(petsc_solver, PETSc.SNES):
        _escape_type_options(ksp)
        ksp.setDM(petsc_solver.getDM())  # `vinewtonrsls` stores its inactive set on this DM.
        deactivate_dm(ksp)
    install_hooks(solver)
    return solver


def _caller_reports_failure(solver: Any, petsc_solver: PETSc.KSP | PETSc.SNES) -> bool:
    """Return whether an outer solver, or legacy FEniCS, already reports a failed linear solve."""
    # A KSP that belongs to a SNES or to another solver's PC has a positive tab level, since PETSc
    # indents its output.
    is_inner = isinstance(petsc_solver, PETSc.SNES) or petsc_solver.getTabLevel() > 0
    is_legacy = any(kind.__module__.startswith("dolfin.") for kind in type(solver).__mro__)
    return is_inner or is_legacy or is_dolfinx_newton(solver)


def _escape_type_options(ksp: PETSc.KSP) -> None:
    """Protect the types of a SNES's KSP and PC from options that name other types.

    Legacy FEniCS reads the options again at every solve, and `vinewtonrsls` does so whenever the
    active set changes. So if an option under the KSP's prefix names a type, the KSP gets a new
    prefix that ends in `configured_`, with a copy of all other `ksp_` and `pc_` options.
    """
    prefix = prefix_of(ksp)
    options = {name: x for name, x in under(prefix).items() if name.startswith(("ksp_", "pc_"))}
    if options.keys() & _TYPE_OPTIONS:
        ksp.setOptionsPrefix(moved := f"{prefix}configured_")
        for name in options.keys() - _TYPE_OPTIONS:
            PETSc.Options(moved)[name] = option_text(prefix + name)


def _no_ksp_error(solver: Any) -> MPETError:
    """Return the error for a solver that gives no access to its KSP."""
    kinds = [kind.__name__ for kind in type(solver).__mro__]
    otherwise = "Give it the solver of your problem, or a petsc4py KSP or SNES."
    instead = next((_ADVICE[kind] for kind in kinds if kind in _ADVICE), otherwise)
    return MPETError(f"configure: a {kinds[0]} gives no access to a KSP. {instead}")


def as_option_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with Constants and lists converted to comma-separated numbers."""
    return {name: _option_value(name, value) for name, value in options.items()}


def _option_value(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    return ",".join(map(repr, numbers(value, name).tolist()))
