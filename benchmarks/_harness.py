"""Timing petsc_mpet and other solvers, called peers, on the same assembled linear system.

petsc_mpet stops by its own convergence test. An iterative peer gets an ideal stopping test: an
untimed solve finds the first iteration at which every field is within `ERROR` of a reference
solution, and the timed solves then run exactly that many iterations.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

import petsc_mpet
from petsc_mpet import gallery

say = PETSc.Sys.Print
ERROR = 1e-6
"""The bound on each field's relative error that `solver_parameters()` guarantees."""


@dataclass(frozen=True)
class Contender:
    """A solver to be timed, described by its PETSc options."""

    options: dict[str, Any]
    prepare: Callable[[PETSc.KSP], None] | None = None
    """Any further set-up of the KSP that options cannot express. It counts as set-up time."""
    limit: int = field(default=600, kw_only=True)
    """The number of iterations after which the solver counts as not converging."""
    stops_itself: bool = field(default=False, kw_only=True)
    """Whether the solver decides when to stop, and so does not get the ideal stopping test."""


@dataclass(frozen=True)
class Timing:
    """The iteration count of one solve, and the seconds for its set-up and for the solve."""

    iterations: int
    set_up: float
    solve: float
    product: float
    """Seconds for one matrix-vector product with the operator, measured after the solve."""

    @property
    def total(self) -> float:
        return self.set_up + self.solve


OURS = Contender(petsc_mpet.solver_parameters(), stops_itself=True)


def boomeramg(prefix: str = "", **settings: Any) -> dict[str, Any]:
    """Return options for one cycle of BoomerAMG, tuned for 3D as MPETPC tunes it."""
    tuned = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True} | settings
    options = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
    return options | {f"{prefix}ksp_type": "preonly", f"{prefix}pc_type": "hypre"}


def on_free_rows(factors: dict[str, Any]) -> Contender:
    """Return the direct solver with the PC options `factors`, without the Dirichlet rows."""
    options = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "_direct.OnFreeRows"}
    return Contender(options | {"free": factors}, stops_itself=True)


_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
MUMPS = [on_free_rows(_CHOLESKY | {"mat_mumps_icntl_7": x}) for x in (3, 4)]  # Scotch and PORD.
DIRECT = {"MUMPS Cholesky": MUMPS}
if find_spec("pypardiso") and fd.COMM_WORLD.size == 1:
    DIRECT["MKL PARDISO"] = [
        on_free_rows({"pc_type": "python", "pc_python_type": "_direct.Pardiso"})
    ]
_REFINED = Contender(
    MUMPS[0].options | {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_convergence_test": "skip"}
)
# Up to this many unknowns, the reference solution comes from MUMPS with iterative refinement.
# For larger systems it comes from petsc_mpet with ksp_rtol 1e-11.
_FACTORABLE = 600_000


def timed(action: Callable[[], object]) -> float:
    """Run `action`, and return the seconds that the slowest rank took."""
    fd.COMM_WORLD.Barrier()
    start = perf_counter()
    action()
    return fd.COMM_WORLD.allreduce(perf_counter() - start, MPI.MAX)


def solver_seconds() -> float:
    """Return the seconds spent in SNESSolve so far, without assembly. Needs `PETSc.Log.begin`."""
    events = "SNESSolve", "SNESFunctionEval", "SNESJacobianEval"
    whole, *assembly = (PETSc.Log.Event(name).getPerfInfo()["time"] for name in events)
    return whole - sum(assembly)


class Bench:
    """The assembled system of a gallery problem, on which solvers are timed."""

    def __init__(self, problem: gallery.Problem, components: int = 1) -> None:
        """For a vector-valued space, give `components` to measure the error of each separately."""
        self.problem = problem
        self._A = fd.assemble(problem.a, bcs=problem.bcs, mat_type="aij")
        self.matrix = self._A.petscmat
        with fd.assemble(problem.L, bcs=fd.homogenize(problem.bcs)).dat.vec_ro as b:
            self.b, self.x = b.copy(), b.duplicate()
        owned = [rows.indices - self.b.owner_range[0] for rows in problem.space.dof_dset.field_ises]
        self._fields = [rows[j::components] for rows in owned for j in range(components)]
        self._reference: PETSc.Vec | None = None
        with self.ksp(OURS) as ksp:  # Warm up, so that no compilation is timed.
            ksp.setUp()

    @contextmanager
    def ksp(self, contender: Contender, **more: Any) -> Iterator[PETSc.KSP]:
        """Yield a new KSP, not yet set up, in the state that Firedrake's `solve` gives it."""
        context = {"mpet": self.problem.parameters}
        solver = fd.LinearSolver(
            self._A, solver_parameters=contender.options | more, appctx=context
        )
        hooks = fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
        with solver.inserted_options(), hooks:
            solver.ksp.setOperators(self.matrix)
            yield solver.ksp
        solver.snes.destroy()
        gc.collect()

    def product(self) -> float:
        """Return the median seconds for one matrix-vector product with the operator."""
        return float(np.median([timed(lambda: self.matrix.mult(self.b, self.x)) for _ in range(9)]))

    def error(self, x: PETSc.Vec) -> float:
        """Return the largest relative error of any field of `x`, against the reference solution."""
        if self._reference is None:
            fits = self.matrix.size[0] <= _FACTORABLE
            with self.ksp(_REFINED) if fits else self.ksp(OURS, ksp_rtol=1e-11) as ksp:
                self._reference = self.b.duplicate()
                ksp.solve(self.b, self._reference)
        errors = []
        for local in self._fields:
            pair = x.array_r[local] - self._reference.array_r[local], self._reference.array_r[local]
            error, size = fd.COMM_WORLD.allreduce(np.array([part @ part for part in pair]))
            errors.append(np.sqrt(error / size))
        return max(errors)

    def iterations(self, contender: Contender) -> int | None:
        """Return the iterations needed to reach `ERROR`, or None if the solver's limit is too few.

        After the first 100 iterations, the error is checked only at every tenth.
        """
        self.error(self.b)  # Computes the reference solution.

        def converged(ksp: PETSc.KSP, count: int, residual: float) -> bool:
            due = count > 0 and (count < 100 or count % 10 == 0)
            return due and self.error(ksp.buildSolution(self.b.duplicate())) < ERROR

        with self.ksp(contender, ksp_max_it=contender.limit) as ksp:
            _set_up(ksp, contender)
            ksp.setConvergenceTest(converged)
            ksp.solve(self.b, self.x)
            return ksp.its if self.error(self.x) < ERROR else None

    def measure(self, contender: Contender, repetitions: int = 5) -> Timing | None:
        """Return the timing with the median total time, or None if the solver does not converge.

        A run that takes more than ten seconds is not repeated.
        """
        stopping = {}
        if not contender.stops_itself:
            if (count := self.iterations(contender)) is None:
                return None
            stopping = {"ksp_max_it": count, "ksp_convergence_test": "skip"}
        timings: list[Timing] = []
        while not timings or (len(timings) < repetitions and timings[0].total < 10):
            with self.ksp(contender, **stopping) as ksp:
                set_up = timed(partial(_set_up, ksp, contender))
                solve, count = timed(partial(ksp.solve, self.b, self.x)), ksp.its
            assert self.error(self.x) < 2 * ERROR
            timings.append(Timing(count, set_up, solve, self.product()))
        return sorted(timings, key=lambda timing: timing.total)[len(timings) // 2]

    def best(self, contenders: list[Contender]) -> Timing | None:
        """Return the timing of the fastest contender, or None if none converges."""
        timings = filter(None, (self.measure(contender, 3) for contender in contenders))
        return min(timings, key=lambda timing: timing.total, default=None)

    def compare(self, peers: dict[str, list[Contender]]) -> dict[str, Timing | None]:
        """Print and return the timings of petsc_mpet and of each peer with its fastest settings.

        The last two columns give the total time in matrix-vector products, and relative to the
        total time of petsc_mpet.
        """
        ours = self.measure(OURS)
        assert ours is not None
        results = {"petsc_mpet": ours} | {name: self.best(x) for name, x in peers.items()}
        say(f"{'':28}iterations  set-up (s)  solve (s)  products  time/ours")
        for name, timing in results.items():
            if timing is None:
                say(f"{name:28}does not converge within the iteration limit")
                continue
            say(
                f"{name:28}{timing.iterations:10}{timing.set_up:12.3f}{timing.solve:11.3f}"
                f"{timing.total / ours.product:10.0f}{timing.total / ours.total:11.2f}"
            )
        return results


def _set_up(ksp: PETSc.KSP, contender: Contender) -> None:
    if contender.prepare:
        contender.prepare(ksp)
    ksp.setUp()
    ksp.setUpOnBlocks()
