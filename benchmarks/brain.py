"""Time one heartbeat of the four-network brain model on a real mesh, against direct solvers.

    -mesh FILE     a Gmsh mesh in mm; boundary tag 2 is the ventricles, and all others the skull
    -steps 80      the number of time steps
    -refine 0      the number of uniform refinements of the mesh
    -parts LIST    the experiments to run, separated by commas; by default all but `factors`:
                     heartbeat  all time steps
                     moving     the same with a spot of pressure that moves across the ventricles
                     half       one step with only the lower half of the surface clamped
                     variants   one step each with lambda = 2 mu, without storage, and with both
                     factors    MUMPS's estimate of the memory that its factorization needs
    -cord TAG      adds the variant "floating": nu = 0.479, and only this boundary tag is clamped
    -peers 1       0 skips the direct solvers, and so the errors, which are measured against them

Each direct solver factors the matrix once, without its Dirichlet rows. Times are for the solver
alone and exclude Firedrake's assembly; clock.py measures the whole wall-clock time. A ratio is a
solver's time over that of petsc_mpet. Memory is what the solver adds to the process, as a multiple
of the operator's size at 12 bytes per nonzero: "kept" after the last step, and at its "peak".
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from _direct import factor_memory
from _harness import DIRECT, OURS, Contender, say, solver_seconds
from _memory import resident, settled
from firedrake.petsc import PETSc

from petsc_mpet import gallery

given = PETSc.Options()
STEPS = given.getInt("steps", 80)
PARTS = given.getString("parts", "heartbeat,moving,half,variants").split(",")
LOADS = {"heartbeat": 0, "moving": 100}
"""The amplitude of the moving spot of pressure in each experiment, in Pa."""
PEERS = DIRECT if given.getBool("peers", True) else {}
PETSc.Log.begin()


@dataclass
class Run:
    """The measurements of one solver over a number of time steps."""

    iterations: list[int]
    seconds: np.ndarray
    """The cumulative solver time at the end of each step."""
    states: list[fd.Function]
    """The initial state and the state after each step. Empty with `-peers 0`."""
    kept: float
    """The memory added after the last step, over the operator's size at 12 bytes per nonzero."""
    peak: float
    """The largest memory added during the run, in the same unit."""

    def errors(self, reference: "Run") -> tuple[float, float]:
        """Return the largest relative errors of the state and of its change in one time step.

        Both are maxima over all fields and all steps.
        """
        worst = np.zeros(2)
        for field in range(len(self.states[0].dat)):
            ours, theirs = (
                np.array([state.dat[field].data_ro.ravel() for state in run.states])
                for run in (self, reference)
            )
            changes = np.diff(ours, axis=0), np.diff(theirs, axis=0)
            worst = np.maximum(worst, [_error(ours[1:], theirs[1:]), _error(*changes)])
        return worst[0], worst[1]


def _error(found: np.ndarray, right: np.ndarray) -> float:
    squares = np.array([((found - right) ** 2).sum(axis=1), (right**2).sum(axis=1)])
    errors, sizes = fd.COMM_WORLD.allreduce(squares)
    return np.sqrt(errors / sizes).max()


class Simulation:
    """`gallery.brain` on a mesh, which can be run repeatedly from its initial state."""

    def __init__(self, mesh: Any) -> None:
        skull = tuple(int(tag) for tag in mesh.exterior_facets.unique_markers if tag != 2)
        self.problem = problem = gallery.brain(mesh, skull=skull)
        self._start = problem.solution.copy(deepcopy=True), float(problem.time)
        # A spot of pressure that crosses the ventricles' wall once in a heartbeat.
        self.spot, wall = fd.Constant(0), fd.ds(2, domain=mesh)
        y, area = fd.SpatialCoordinate(mesh)[1], fd.assemble(1 * wall)
        centre = fd.assemble(y * wall) / area
        spread = (fd.assemble((y - centre) ** 2 * wall) / area) ** 0.5
        across = (y - fd.Constant(centre)) / fd.Constant(spread) - (4 * problem.time - 2)
        normal = fd.dot(fd.FacetNormal(mesh), fd.TestFunctions(problem.space)[0])
        problem.L += self.spot * fd.exp(-((4 * across) ** 2)) * normal * fd.ds(2, degree=4)
        self.matrix = fd.assemble(problem.a, bcs=problem.bcs).petscmat

    def solver(self, options: dict[str, Any]) -> fd.LinearVariationalSolver:
        return self.problem.solver(options, constant_jacobian=True, appctx={})

    def run(self, solver: fd.LinearVariationalSolver, steps: int) -> Run:
        problem, (state, time) = self.problem, self._start
        problem.previous.assign(problem.solution.assign(state))
        problem.time.assign(time)
        states = [state.copy(deepcopy=True) for _ in range(steps + 1) if PEERS]
        before, start, iterations, seconds = settled(self.matrix.comm), solver_seconds(), [], []
        for step in range(1, steps + 1):
            solver.solve()
            iterations.append(solver.snes.ksp.its)
            seconds.append(solver_seconds() - start)
            if states:
                states[step].assign(problem.solution)
            problem.advance()
        added = resident("VmHWM") - before, settled(self.matrix.comm) - before
        operator = 12 * self.matrix.getInfo()["nz_used"]
        peak, kept = fd.COMM_WORLD.allreduce(np.array(added)) / operator
        return Run(iterations, np.array(seconds), states, kept, peak)

    def ours(self, steps: int, **changes: Any) -> Run:
        solver = self.solver(OURS.options | changes)
        result = self.run(solver, steps)
        solver.snes.destroy()
        return result


def best(simulation: Simulation, settings: list[Contender], loads: list[float]) -> list[Run]:
    """Return a direct solver's run under each load, with the fastest of its `settings`.

    A trial of two steps chooses the settings. The runs reuse the trial's factorization, so they
    take their first step's time and their memory from the trial.
    """
    solvers = [simulation.solver(peer.options) for peer in settings]
    trials = [simulation.run(solver, 2) for solver in solvers]
    fastest = np.argmin([x.seconds[0] + (STEPS - 1) * np.diff(x.seconds)[0] for x in trials])
    trial, runs = trials[fastest], []
    for load in loads:
        simulation.spot.assign(load)
        runs.append(run := simulation.run(solvers[fastest], STEPS))
        run.seconds += trial.seconds[0] - run.seconds[0]
        run.kept, run.peak = trial.kept, trial.peak
    simulation.spot.assign(0)
    for solver in solvers:
        solver.snes.destroy()
    return runs


def row(name: str, seconds: np.ndarray, ours: Run, more: str = "") -> None:
    times = (f"{seconds[k]:9.1f}{seconds[k] / ours.seconds[k]:7.2f}" for k in (0, -1))
    say(f"{name:28}", *times, more)


def describe(run: Run, reference: Run | None = None) -> str:
    counts = f"iterations {run.iterations[0]} in the first step, {sum(run.iterations)} in all"
    memory = f"memory {run.kept:.2f} kept, {run.peak:.2f} peak"
    errors = (
        "; error {:.0e} in the state, {:.0e} in a step's change".format(*run.errors(reference))
        if reference
        else ""
    )
    return f"{counts}; {memory}{errors}"


def variant(simulation: Simulation, name: str, values: dict[fd.Constant, float]) -> None:
    """Solve one time step with the constants set to `values`, print it, and restore them."""
    usual = {constant: float(constant) for constant in values}
    for constant, value in values.items():
        constant.assign(value)
    run = simulation.ours(1)
    say(f"{name:28} {run.seconds[0]:9.1f}  {describe(run)}")
    for constant, value in usual.items():
        constant.assign(value)


def half_held(mesh: Any) -> None:
    """Time one step of an hour, with nu = 0.49 and only the lower half of the surface clamped.

    This is harder than clamping the whole skull: there are far fewer Dirichlet rows, and the
    badly shaped cells (slivers) at the surface are free to deform.
    """
    simulation = Simulation(mesh)
    problem, model = simulation.problem, simulation.problem.parameters
    model.dt.assign(3600)
    model.lmbda.assign(49 * float(model.mu))
    z = fd.SpatialCoordinate(mesh)[2]
    centre = fd.assemble(z * fd.dx) / fd.assemble(1 * fd.dx(mesh))
    height = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(z).dat.data_ro_with_halos
    problem.bcs[0] = held = fd.DirichletBC(problem.space.sub(0), 0, "on_boundary")
    held.nodes = held.nodes[height[held.nodes] < centre]

    ours = simulation.ours(1, pc_mpet_history=0)
    row("half held: petsc_mpet", ours.seconds, ours, describe(ours))
    for peer, settings in PEERS.items():
        runs = []
        for setting in settings:
            runs.append(simulation.run(solver := simulation.solver(setting.options), 1))
            solver.snes.destroy()
        fastest = min(runs, key=lambda run: run.seconds[0])
        row(f"  {peer}", fastest.seconds, ours, f"our error {ours.errors(fastest)[0]:.0e}")


def main() -> None:
    if not given.hasName("mesh"):
        raise SystemExit(__doc__)
    warm_up = Simulation(gallery.shell_mesh(1))  # So that no compilation is timed.
    warm_up.ours(1)
    mesh = fd.MeshHierarchy(fd.Mesh(given.getString("mesh")), given.getInt("refine", 0))[-1]
    simulation = Simulation(mesh)
    say(f"{simulation.problem.space.dim()} unknowns, {mesh.comm.size} rank(s), {STEPS} steps")
    say(f"{'':28}  first (s)  ratio    all (s)  ratio")
    first = simulation.ours(1, pc_mpet_history=0)
    say(f"{'one step without history':28} {first.seconds[0]:9.1f}  {describe(first)}")

    loads = {name: load for name, load in LOADS.items() if name in PARTS}
    peers = {name: best(simulation, x, [*loads.values()]) for name, x in PEERS.items() if loads}
    for k, (name, load) in enumerate(loads.items()):
        simulation.spot.assign(load)
        ours, reference = simulation.ours(STEPS), next((runs[k] for runs in peers.values()), None)
        row(f"{name}: petsc_mpet", ours.seconds, ours, describe(ours, reference))
        for peer, runs in peers.items():
            row(f"  {peer}", runs[k].seconds, ours, describe(runs[k], reference).partition("; ")[2])
    simulation.spot.assign(0)

    if "half" in PARTS:
        half_held(mesh)

    if "factors" in PARTS:
        say(f"MUMPS's analysis expects to need {factor_memory(simulation.matrix):.0f} GB")

    if "variants" in PARTS:
        model = simulation.problem.parameters
        soft, dry = {model.lmbda: 2 * float(model.mu)}, dict.fromkeys(model.storage, 0)
        for name, values in ("lambda = 2 mu", soft), ("no storage", dry), ("both", soft | dry):
            variant(simulation, name, values)
        if given.hasName("cord"):
            problem, nu = simulation.problem, 0.479
            problem.bcs[0] = fd.DirichletBC(problem.space.sub(0), 0, given.getInt("cord"))
            variant(simulation, "floating", {model.lmbda: 2 * float(model.mu) * nu / (1 - 2 * nu)})


main()
