"""Solving with the PC and with MUMPS, and looking at the PC from outside."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

ROOT = Path(__file__).parents[1]
MUMPS = {
    "mat_type": "aij",
    "ksp_type": "richardson",  # Iterative refinement.
    "ksp_max_it": 4,
    "ksp_convergence_test": "skip",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 2000,
}
EXACT_BLOCKS = {
    f"mpet_{block}_pc_type": "lu" for block in ("displacement", "total_pressure", "network")
}
TWO_OPTIONS = {"pc_type": "python", "pc_python_type": "petsc_mpet.MPETPC"}
NO_FACTORS = {"pc_mpet_max_factor_size": 0}
"""Gives a small problem the solvers of a large one."""
PETSC_TEST = {"ksp_convergence_test": "default"}


def options(method="ours", **more):
    ours = {"ksp_type": "python", "ksp_python_type": "petsc_mpet.MPETKSP"}
    chosen = ours if method == "ours" else {"ksp_type": method}
    return TWO_OPTIONS | chosen | {"ksp_rtol": 1e-8, "ksp_max_it": 200} | more


KSP_ALONE = {name: x for name, x in options().items() if name.startswith("ksp_")}


def iterations(solver):
    solver._problem.u.zero()
    solver.solve()
    return solver.snes.ksp.getIterationNumber()


def applications(solver):
    """Return how often a solve from zero applies the PC, and its iterations."""
    PETSc.Log.begin()
    event = PETSc.Log.Event("MPETPressures")
    before = event.getPerfInfo()["count"]
    count = iterations(solver)
    return event.getPerfInfo()["count"] - before, count


def set_ups():
    """Return how often the solid's solvers and the fluid's have been built."""
    PETSc.Log.begin()
    events = "MPETSetUpSolid", "MPETSetUpFluid"
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in events])


def restarted_iterations(solver):
    """Return the most that solves from the last solution take, down to a residual of rounding."""
    counts = []
    for _ in range(3):
        solver.solve()
        counts.append(solver.snes.ksp.getIterationNumber())
    return max(counts)


def field_error(found, reference):
    """Return the largest relative error of any field's unknowns."""
    errors = []
    for a, b in zip(found.subfunctions, reference.subfunctions, strict=True):
        with a.dat.vec_ro as x, b.dat.vec_ro as y:
            errors.append((x - y).norm() / y.norm())
    return max(errors)


def norms(x, less=None):
    """Return that of each field's unknowns, in a function or in the difference of two."""
    parts = x.dat.data_ro, [0] * len(x.subfunctions) if less is None else less.dat.data_ro
    squares = [((a - b) ** 2).sum() for a, b in zip(*parts, strict=True)]
    return np.sqrt(fd.COMM_WORLD.allreduce(np.array(squares)))


def direct_solution(problem, singular=False):
    """Return MUMPS's. The problem keeps the solver, as UFL takes longer than a small solve."""
    parts = problem.a, problem.L, singular, *problem.bcs
    known, solver, reference = getattr(problem, "direct", ((), None, None))
    if list(map(id, known)) != list(map(id, parts)):
        reference = fd.Function(problem.space)
        null_pivots = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-12} if singular else {}
        linear = fd.LinearVariationalProblem(problem.a, problem.L, reference, problem.bcs)
        solver = fd.LinearVariationalSolver(linear, solver_parameters=MUMPS | null_pivots)
        problem.direct = parts, solver, reference
    reference.zero()
    solver.solve()
    solver.snes.ksp.pc.reset()  # MUMPS's analysis depends on the entries.
    return reference.copy(deepcopy=True)


def checked_iterations(problem, solver=None, reference=None):
    """Return the iterations of a solver, or of options, after holding it to the promise."""
    if not hasattr(solver, "solve"):
        solver = problem.solver(solver or options())
    count = iterations(solver)
    reference = direct_solution(problem) if reference is None else reference
    assert field_error(problem.solution, reference) < 100 * solver.snes.ksp.rtol
    return count


def assign(constants, values):
    constants = constants if isinstance(constants, list) else [constants]
    for constant, value in zip(constants, np.broadcast_to(values, len(constants)), strict=True):
        constant.assign(value)


def dense(operation, matrix):
    """Return the matrix of an operation on vectors; serial."""
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(x.size):
        x.array[:] = unit
        operation(x, y)
        columns.append(y.array.copy())
    return np.transpose(columns)


def dense_operator_and_pc(solver):
    solver.solve()
    matrix = solver.snes.ksp.getOperators()[0]
    return dense(matrix.mult, matrix), dense(solver.snes.ksp.pc.apply, matrix)


@contextmanager
def refused(*words):
    """Expect an error whose last line, as the user sees it, has all the words."""
    with pytest.raises((PETSc.Error, ValueError)) as caught:
        yield
    last_line = str(caught.value).splitlines()[-1]
    assert all(word in last_line for word in words), last_line


def run(*command, ranks=1, **keywords):
    """Return the output of a program, which must succeed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # Unlike the process's own environment, os.environ lacks what MPI_Init has added.
    keywords = {"cwd": ROOT, "env": dict(os.environ), "timeout": 1800} | keywords
    try:
        done = subprocess.run(
            [*launcher, *map(str, command)], capture_output=True, text=True, **keywords
        )
    except subprocess.TimeoutExpired as late:
        output = b"".join((stream or b"")[-4000:] for stream in (late.stdout, late.stderr))
        pytest.fail(f"{late}\n{output.decode(errors='replace')}", pytrace=False)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def checked_newton_steps(problem, residual, bounds=None, **more):
    """Return the most iterations that a Newton step takes, after comparing with MUMPS."""
    newton = {"snes_rtol": 1e-10, "snes_stol": 0} | more
    nonlinear = fd.NonlinearVariationalProblem(residual, problem.solution, problem.bcs)
    fd.NonlinearVariationalSolver(nonlinear, solver_parameters=MUMPS | newton).solve(bounds=bounds)
    reference, counts = problem.solution.copy(deepcopy=True), []
    solver = fd.NonlinearVariationalSolver(nonlinear, solver_parameters=options(**newton))
    solver.snes.setMonitor(lambda snes, step, norm: counts.append(snes.ksp.its))
    problem.solution.zero()
    solver.solve(bounds=bounds)
    assert field_error(problem.solution, reference) < 1e-6
    return max(counts)


def checked_transposed_iterations(problem, A, parameters):
    """Solve with the transpose of the assembled A, check the error, and return the iterations."""
    solver = fd.LinearSolver(A, solver_parameters=parameters)
    solver.solve(problem.solution, fd.assemble(problem.L))
    right, found = fd.Function(problem.space), fd.Function(problem.space)
    with right.dat.vec as x, found.dat.vec as y:
        x.array[:] = np.cos(np.arange(*x.owner_range) / 100)
        A.petscmat.multTranspose(x, b := x.duplicate())
        solver.ksp.solveTranspose(b, y)
    assert field_error(found, right) < 1e-6
    return solver.ksp.its
