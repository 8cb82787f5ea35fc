"""Assembling and solving in legacy FEniCS, with a solver that is kept from call to call."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dolfin

from ..._model import solver_parameters
from ..._petsc import any_rank
from ..._report import MPETError
from .configuring import as_texts, configure_with
from .lifetime import Deferred
from .table import set_form, table_of
from .watching import held_by, ksp_of, newton_states, providing

_PETSC = "ksp_", "pc_", "mpet_"
# They choose and tune the linear solver that ours replaces.
_REPLACED = "linear_solver", "preconditioner", "lu_solver", "krylov_solver", "symmetric"
_NONLINEAR = "nonlinear_solver", "newton_solver", "snes_solver", "print_rhs", "print_matrix"
_ATTRIBUTE = "_petsc_mpet_solver"


@dataclass
class _Kept:
    """The solver and matrix that are kept with a solution, from one `solve` to the next."""

    key: object = None
    """The solver's class and options."""
    solver: Any = None
    newton: Any = None
    """The last NewtonSolver, which an exception's traceback must not be the last to hold."""
    signature: str = ""
    """The signature of the form that the matrix was laid out for."""
    matrix: Any = None


def _kept_in(attributes: dict[str, Any], comm: Any) -> _Kept:
    """Return the solver kept in a solution's attributes, or a new one if any rank lacks it."""
    if any_rank(comm, _ATTRIBUTE not in attributes):
        attributes[_ATTRIBUTE] = Deferred(comm, _Kept())
    return attributes[_ATTRIBUTE].value


@contextmanager
def _solver(
    kept: _Kept, kind: Any, comm: Any, a: Any, parameters: Mapping[str, Any]
) -> Iterator[Any]:
    for name in parameters:
        if not name.startswith(_PETSC) and name not in (*_REPLACED, *_NONLINEAR):
            raise MPETError(f"solve: solver_parameters has no entry {name}.")
    options = solver_parameters() | {x: y for x, y in parameters.items() if x.startswith(_PETSC)}
    key = kind, as_texts(options)
    if any_rank(comm, kept.key != key):
        kept.solver, kept.key, kept.newton = configure_with(kind(comm), a, options), key, None
    pc = ksp_of(held_by(kept.solver)).pc
    set_form(pc, a)
    try:
        yield kept.solver
    finally:
        # The form may hold the solution, which could then never be freed.
        if table := table_of(pc):
            table.replace_forms({})


def _solve_into(solver: Any, A: Any, x: Any, b: Any) -> int:
    found = x.copy()  # A failed solve leaves x as it was, and the KSP does not hold on to x.
    count = solver.solve(A, found, b)
    x.set_local(found.get_local())
    x.apply("insert")
    return count


def solve_system(A: Any, x: Any, b: Any, a: Any, parameters: Mapping[str, Any]) -> int:
    if not x.size():
        A.init_vector(x, 1)
    # `w.vector()` is a new Python object at each call, so the solver is kept with its PETSc Vec.
    kept = _kept_in(dolfin.as_backend_type(x).vec().getDict(), x.mpi_comm())
    with _solver(kept, dolfin.PETScKrylovSolver, x.mpi_comm(), a, parameters) as solver:
        return _solve_into(solver, A, x, b)


def solve_equation(
    equation: Any, w: Any, bcs: Any, J: Any, parameters: Mapping[str, Any], compiler: dict[str, Any]
) -> None:
    if not isinstance(w, dolfin.Function):
        raise MPETError(f"solve: the solution has to be a Function, not a {type(w).__name__}.")
    if getattr(w, "_functions", None) is not None:
        raise MPETError(
            "solve: a MixedFunctionSpace is not served here. Use a MixedElement, or configure a "
            "PETScKrylovSolver for its nest matrix."
        )
    bcs = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    x = w.vector()
    kept = _kept_in(vars(w), x.mpi_comm())
    if hasattr(equation.rhs, "arguments"):
        with _solver(
            kept, dolfin.PETScKrylovSolver, x.mpi_comm(), equation.lhs, parameters
        ) as solver:
            b = _assemble(kept, equation.lhs, equation.rhs, x, bcs, compiler)
            _solve_into(solver, kept.matrix, x, b)
        return

    J = dolfin.derivative(equation.lhs, w) if J is None else J
    method = parameters.get("nonlinear_solver", "newton")
    if method not in _METHODS:
        raise MPETError(f"solve: nonlinear_solver = {method}: choose newton or snes.")
    given = parameters.get(f"{method}_solver", {})
    settings = {name: value for name, value in given.items() if name not in _REPLACED}
    kind, run = _METHODS[method]
    with _solver(kept, kind, x.mpi_comm(), J, parameters):
        run(kept, _Problem(equation.lhs, J, bcs, compiler), x, settings)


def _assemble(kept: _Kept, a: Any, L: Any, x: Any, bcs: list[Any], compiler: dict[str, Any]) -> Any:
    """Assemble the kept matrix, and return the right-hand side."""
    if any_rank(x.mpi_comm(), kept.signature != a.signature()):  # The sparsity may differ.
        kept.matrix, kept.signature = dolfin.PETScMatrix(x.mpi_comm()), a.signature()
    dolfin.assemble(a, tensor=kept.matrix, form_compiler_parameters=compiler)
    b = 0 * x if L.empty() else dolfin.assemble(L, form_compiler_parameters=compiler)
    for bc in bcs:
        bc.apply(kept.matrix, b)
    return b


def _by_newton(kept: _Kept, problem: Any, x: Any, settings: dict[str, Any]) -> None:
    linear = kept.solver
    kept.newton = newton = dolfin.NewtonSolver(x.mpi_comm(), linear, dolfin.PETScFactory.instance())
    newton.parameters.update(settings)
    names = "relative_tolerance", "absolute_tolerance", "convergence_criterion"
    states = newton_states(x.get_local, *(newton.parameters[name] for name in names))
    with providing(linear.ksp().pc, states):
        newton.solve(problem, x)


def _by_snes(kept: _Kept, problem: Any, x: Any, settings: dict[str, Any]) -> None:
    snes = kept.solver
    snes.parameters.update(dolfin.PETScSNESSolver(x.mpi_comm()).parameters)
    snes.parameters.update(settings)
    snes.solve(problem, x)


_METHODS = {
    "newton": (dolfin.PETScKrylovSolver, _by_newton),
    "snes": (dolfin.PETScSNESSolver, _by_snes),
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
