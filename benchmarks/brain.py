"""A heartbeat of the brain on a real mesh, against direct solvers factored once on the free rows.

    -mesh FILE     Gmsh, in mm, with the ventricles tagged 2 and the skull otherwise
    -steps 80
    -refine 0      times to refine the mesh
    -parts ...     some of: heartbeat, moving, half, variants, factors
    -cord TAG      adds a variant that floats: it is held there alone, and has nu = 0.479
    -peers 1       0 leaves the direct solvers out, and with them the errors

Seconds are the solver's alone, without Firedrake's assembly of the system. clock.py has the rest.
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
"""The strength of a spot of pressure that moves, in Pa."""
PEERS = DIRECT if given.getBool("peers", True) else {}
PETSc.Log.begin()


@dataclass
class Run:
    iterations: list[int]
    seconds: np.ndarray
    """From the start to the end of each step."""
    states: list[fd.Function]
    """The initial one and that after each step, if there are peers to compare with."""
    kept: float
    peak: float
    """In operators, at 12 bytes an entry."""

    def errors(self, reference: "Run") -> tuple[float, float]:
        """Return the largest of any field at any step: in the state, and in the step's change."""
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
    """Return a direct solver's whole run under each load, with its fastest setting."""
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
    counts = f"iterations {run.iterations[0]} first, {sum(run.iterations)} in all"
    memory = f"memory {run.kept:.2f} kept, {run.peak:.2f} peak"
    errors = (
        "; error {:.0e}, of a change {:.0e}".format(*run.errors(reference)) if reference else ""
    )
    return f"{counts}; {memory}{errors}"


def variant(simulation: Simulation, name: str, values: dict[fd.Constant, float]) -> None:
    """Print the first step with these values of some constants."""
    usual = {constant: float(constant) for constant in values}
    for constant, value in values.items():
        constant.assign(value)
    run = simulation.ours(1)
    say(f"{name:28} {run.seconds[0]:9.1f}  {describe(run)}")
    for constant, value in usual.items():
        constant.assign(value)


def half_held(mesh: Any) -> None:
    """Print one step of an hour for a brain that is held on the lower half of its surface alone.

    Far fewer rows are then Dirichlet rows, and the slivers at the surface are free to deform.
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
    warm_up = Simulation(gallery.shell_mesh(1))  # Compiles the kernels.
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
