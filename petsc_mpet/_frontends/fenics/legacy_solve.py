"""Assembling and solving in legacy FEniCS, with a solver that is kept from call to call."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dolfin

from ..._model import solver_parameters
from ..._report import MPETError
from .configuring import configure_with
from .table import set_form, table_of
from .watching import held_by, ksp_of, newton_states, providing

_PETSC = "ksp_", "pc_", "mpet_"
# They choose and tune the linear solver that ours replaces.
_REPLACED = "linear_solver", "preconditioner", "lu_solver", "krylov_solver", "symmetric"
_NONLINEAR = "nonlinear_solver", "newton_solver", "snes_solver", "print_rhs", "print_matrix"
_ATTRIBUTE = "_petsc_mpet_solver"


@dataclass
class _Kept:
    """What stays with one solution, for as long as that lives."""

    key: object = None
    solver: Any = None
    signature: str = ""
    matrix: Any = None


@contextmanager
def _solver(
    kept: _Kept, kind: Any, comm: Any, a: Any, parameters: Mapping[str, Any]
) -> Iterator[Any]:
    for name in parameters:
        if not name.startswith(_PETSC) and name not in (*_REPLACED, *_NONLINEAR):
            raise MPETError(f"solve: solver_parameters has no entry {name}.")
    options = solver_parameters() | {x: y for x, y in parameters.items() if x.startswith(_PETSC)}
    if kept.key != (key := (kind, repr(options))):
        kept.solver, kept.key = configure_with(kind(comm), a, options), key
    pc = ksp_of(held_by(kept.solver)).pc
    set_form(pc, a)
    try:
        yield kept.solver
    finally:
        # The form may hold the solution, which could then never be freed.
        if table := table_of(pc):
            table.release()


def _solve_into(solver: Any, A: Any, x: Any, b: Any) -> int:
    found = x.copy()  # A failed solve leaves x as it was, and the KSP does not hold on to x.
    count = solver.solve(A, found, b)
    x.set_local(found.get_local())
    x.apply("insert")
    return count


def solve_system(A: Any, x: Any, b: Any, a: Any, parameters: Mapping[str, Any]) -> int:
    if not x.size():
        A.init_vector(x, 1)
    holder = dolfin.as_backend_type(x).vec()  # `w.vector()` is a new object at each call.
    if holder.getAttr(_ATTRIBUTE) is None:
        holder.setAttr(_ATTRIBUTE, _Kept())
    kept = holder.getAttr(_ATTRIBUTE)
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
    x, kept = w.vector(), vars(w).setdefault(_ATTRIBUTE, _Kept())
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
    with _solver(kept, kind, x.mpi_comm(), J, parameters) as solver:
        run(solver, _Problem(equation.lhs, J, bcs, compiler), x, settings)


def _assemble(kept: _Kept, a: Any, L: Any, x: Any, bcs: list[Any], compiler: dict[str, Any]) -> Any:
    """Assemble the kept matrix, and return the right-hand side."""
    if kept.signature != a.signature():  # Another form may have other entries.
        kept.matrix, kept.signature = dolfin.PETScMatrix(x.mpi_comm()), a.signature()
    dolfin.assemble(a, tensor=kept.matrix, form_compiler_parameters=compiler)
    b = 0 * x if L.empty() else dolfin.assemble(L, form_compiler_parameters=compiler)
    for bc in bcs:
        bc.apply(kept.matrix, b)
    return b


def _by_newton(linear: Any, problem: Any, x: Any, settings: dict[str, Any]) -> None:
    newton = dolfin.NewtonSolver(x.mpi_comm(), linear, dolfin.PETScFactory.instance())
    newton.parameters.update(settings)
    names = "relative_tolerance", "absolute_tolerance", "convergence_criterion"
    states = newton_states(x.get_local, *(newton.parameters[name] for name in names))
    with providing(linear.ksp().pc, states):
        newton.solve(problem, x)


def _by_snes(snes: Any, problem: Any, x: Any, settings: dict[str, Any]) -> None:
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
