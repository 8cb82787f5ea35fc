"""The implementation of `petsc_mpet.solve`, which assembles and solves in legacy FEniCS.

The solver is cached on the solution, so that a time loop that calls `solve` at every step reuses
the preconditioner's set-up and the earlier solutions. Importing this module imports `dolfin`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dolfin

from ..._model import solver_parameters
from ..._petsc import any_rank
from ..._report import MPETError
from .configuring import as_option_values, configure_with
from .hooks import ksp_of, newton_states, petsc_solver_of, providing_state
from .lifetime import Deferred
from .table import set_form, table_of

# Entries of `solver_parameters` with these prefixes are passed to PETSc as options.
_OPTION_PREFIXES = "ksp_", "pc_", "mpet_"
# These entries choose and tune FEniCS's own linear solver. They are accepted and ignored.
_IGNORED_ENTRIES = "linear_solver", "preconditioner", "lu_solver", "krylov_solver", "symmetric"
# The entries that FEniCS has for a nonlinear problem.
_NONLINEAR_ENTRIES = "nonlinear_solver", "newton_solver", "snes_solver", "print_rhs", "print_matrix"
_ATTRIBUTE = "_petsc_mpet_solver"


@dataclass
class _Cache:
    """The solver and matrix that are cached on a solution, from one call of `solve` to the next."""

    key: object = None
    """The solver's class and options. The solver is replaced if they change."""
    solver: Any = None
    newton: Any = None
    """The latest `NewtonSolver`.

    Without this reference, an exception's traceback could hold the last one, and the garbage
    collector would destroy the solver at a different time on each rank.
    """
    signature: str = ""
    """The UFL signature of the form whose sparsity pattern `matrix` has."""
    matrix: Any = None


def _cache_in(attributes: dict[str, Any], comm: Any) -> _Cache:
    """Return the cache in a solution's attributes, or a new one if any rank lacks the cache."""
    if any_rank(comm, _ATTRIBUTE not in attributes):
        attributes[_ATTRIBUTE] = Deferred(comm, _Cache())
    return attributes[_ATTRIBUTE].value


@contextmanager
def _configured_solver(
    cache: _Cache, kind: Any, comm: Any, a: Any, parameters: Mapping[str, Any]
) -> Iterator[Any]:
    """Yield the cached solver of class `kind`, configured for the form `a` and `parameters`."""
    for name in parameters:
        if not name.startswith(_OPTION_PREFIXES) and name not in (
            *_IGNORED_ENTRIES,
            *_NONLINEAR_ENTRIES,
        ):
            raise MPETError(
                f"solve: solver_parameters has no entry {name}. It takes the entries of legacy "
                "FEniCS, and options that begin with ksp_, pc_ or mpet_."
            )
    options = solver_parameters() | {
        x: y for x, y in parameters.items() if x.startswith(_OPTION_PREFIXES)
    }
    key = kind, as_option_values(options)
    if any_rank(comm, cache.key != key):
        cache.solver, cache.key, cache.newton = configure_with(kind(comm), a, options), key, None
    pc = ksp_of(petsc_solver_of(cache.solver)).pc
    set_form(pc, a)
    try:
        yield cache.solver
    finally:
        # Drop the form. It may refer to the solution, which holds this solver, and that cycle
        # passes through PETSc, where the garbage collector could never free it.
        if table := table_of(pc):
            table.replace_forms({})


def _solve_into(solver: Any, A: Any, x: Any, b: Any) -> int:
    # Solve into a copy, so that a failed solve leaves x unchanged and the KSP keeps no reference to
    # x.
    found = x.copy()
    count = solver.solve(A, found, b)
    x.set_local(found.get_local())
    x.apply("insert")
    return count


def solve_system(A: Any, x: Any, b: Any, a: Any, parameters: Mapping[str, Any]) -> int:
    """Solve the assembled system Ax = b, whose form is `a`. Return the number of iterations."""
    if not x.size():
        A.init_vector(x, 1)
    # `w.vector()` returns a new Python object at each call, so the cache is on its PETSc Vec.
    cache = _cache_in(dolfin.as_backend_type(x).vec().getDict(), x.mpi_comm())
    with _configured_solver(cache, dolfin.PETScKrylovSolver, x.mpi_comm(), a, parameters) as solver:
        return _solve_into(solver, A, x, b)


def solve_equation(
    equation: Any, w: Any, bcs: Any, J: Any, parameters: Mapping[str, Any], compiler: dict[str, Any]
) -> None:
    """Assemble and solve `a == L` or `F == 0`. `compiler` has the form compiler's parameters."""
    if not isinstance(w, dolfin.Function):
        raise MPETError(f"solve: the solution has to be a Function, not a {type(w).__name__}.")
    if getattr(w, "_functions", None) is not None:
        raise MPETError(
            "solve: a MixedFunctionSpace is not supported. Use a MixedElement, or assemble the "
            "nest matrix yourself and call petsc_mpet.configure on a PETScKrylovSolver."
        )
    bcs = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    x = w.vector()
    cache = _cache_in(vars(w), x.mpi_comm())
    if hasattr(equation.rhs, "arguments"):
        with _configured_solver(
            cache, dolfin.PETScKrylovSolver, x.mpi_comm(), equation.lhs, parameters
        ) as solver:
            b = _assemble(cache, equation.lhs, equation.rhs, x, bcs, compiler)
            _solve_into(solver, cache.matrix, x, b)
        return

    J = dolfin.derivative(equation.lhs, w) if J is None else J
    method = parameters.get("nonlinear_solver", "newton")
    if method not in _METHODS:
        raise MPETError(f"solve: nonlinear_solver = {method} is unknown. Choose newton or snes.")
    given = parameters.get(f"{method}_solver", {})
    settings = {name: value for name, value in given.items() if name not in _IGNORED_ENTRIES}
    kind, run = _METHODS[method]
    with _configured_solver(cache, kind, x.mpi_comm(), J, parameters):
        run(cache, _Problem(equation.lhs, J, bcs, compiler), x, settings)


def _assemble(
    cache: _Cache, a: Any, L: Any, x: Any, bcs: list[Any], compiler: dict[str, Any]
) -> Any:
    """Assemble `a` into the cached matrix, and return the right-hand side. Both get the `bcs`."""
    # Another form may have another sparsity pattern, and needs a new matrix.
    if any_rank(x.mpi_comm(), cache.signature != a.signature()):
        cache.matrix, cache.signature = dolfin.PETScMatrix(x.mpi_comm()), a.signature()
    dolfin.assemble(a, tensor=cache.matrix, form_compiler_parameters=compiler)
    b = 0 * x if L.empty() else dolfin.assemble(L, form_compiler_parameters=compiler)
    for bc in bcs:
        bc.apply(cache.matrix, b)
    return b


def _run_newton(cache: _Cache, problem: Any, x: Any, settings: dict[str, Any]) -> None:
    linear = cache.solver
    cache.newton = newton = dolfin.NewtonSolver(
        x.mpi_comm(), linear, dolfin.PETScFactory.instance()
    )
    newton.parameters.update(settings)
    names = "relative_tolerance", "absolute_tolerance", "convergence_criterion"
    states = newton_states(x.get_local, *(newton.parameters[name] for name in names))
    with providing_state(linear.ksp().pc, states):
        newton.solve(problem, x)


def _run_snes(cache: _Cache, problem: Any, x: Any, settings: dict[str, Any]) -> None:
    snes = cache.solver
    # Restore the defaults first, because the cached solver has the previous call's settings.
    snes.parameters.update(dolfin.PETScSNESSolver(x.mpi_comm()).parameters)
    snes.parameters.update(settings)
    snes.solve(problem, x)


# For each value of "nonlinear_solver": the class of the cached solver, and how to run it.
_METHODS = {
    "newton": (dolfin.PETScKrylovSolver, _run_newton),
    "snes": (dolfin.PETScSNESSolver, _run_snes),
}


class _Problem(dolfin.NonlinearProblem):
    def __init__(self, F: Any, J: Any, bcs: list[Any], compiler: dict[str, Any]) -> None:
        super().__init__()
        self._F, self._J = (dolfin.Form(x, form_compiler_parameters=compiler) for x in (F, J))
        self._bcs = bcs

    def F(self, b: Any, x: Any) -> None:
        dolfin.assemble(self._F, tensor=b)
        for bc in self._bcs:
            bc.apply(b, x)

    def J(self, A: Any, x: Any) -> None:
        dolfin.assemble(self._J, tensor=A)
        for bc in self._bcs:
            bc.apply(A)
