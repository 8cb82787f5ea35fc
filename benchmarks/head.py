"""Time half a heartbeat of `gallery.head`, a brain coupled to Stokes flow, against MUMPS.

    -mesh FILE     a Gmsh mesh in mm, with the tags of `gallery.head`; by default an idealized head
    -n 6           the idealized head has 2n cells across
    -part 1        with -mesh, the fraction of the cells to keep, starting from the lowest z
    -steps 40      the number of time steps
    -dt 0.0125     the length of a time step, in seconds
    -peers 1       0 skips MUMPS, and checks the error for a manufactured discrete solution instead

Run this on one MPI rank. petsc_mpet gets a nest matrix. MUMPS gets an AIJ matrix whose equations
are scaled to make it symmetric, and factors it once, without its Dirichlet rows. Times are for the
solver alone, and memory is the peak of what the solver adds to the process. After its first step,
petsc_mpet's summary is printed, which has separate times for the set-up and the solve.
"""

from typing import Any

import firedrake as fd
import numpy as np
from _harness import MUMPS, OURS, say, solver_seconds
from _memory import resident, settled
from firedrake.petsc import PETSc

from petsc_mpet import gallery, summary

given = PETSc.Options()
STEPS, PART = given.getInt("steps", 40), given.getReal("part", 1)
PEERS, INNER = given.getBool("peers", True), 20
PETSc.Log.begin()


def lower_part(mesh: Any, share: float) -> Any:
    """Return the submesh of the fraction `share` of the cells with the lowest z."""
    cells = fd.FunctionSpace(mesh, "DG", 0)
    heights = fd.Function(cells).interpolate(fd.SpatialCoordinate(mesh)[2]).dat.data_ro_with_halos
    kept = fd.Function(cells, val=1.0 * (heights <= np.quantile(heights, share)))
    # Keep only the interface facets whose two cells are both kept, and tag them INNER.
    facets = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    areas = fd.assemble(kept("+") * kept("-") * fd.TestFunction(facets)("+") * fd.dS(13))
    inner = fd.Function(facets, val=1.0 * (areas.dat.data_ro_with_halos > 1e-9))
    return fd.Submesh(fd.RelabeledMesh(mesh, [kept, inner], [1, INNER]), 3, 1)


def errors(found: np.ndarray, right: np.ndarray) -> float:
    return max(np.linalg.norm((found - right)[x]) / np.linalg.norm(right[x]) for x in fields)


def run(options: dict[str, Any], name: str) -> list[np.ndarray]:
    """Run all steps and print the times. Return every state, or with `-peers 0` the last one."""
    problem.previous.assign(problem.solution.zero())
    problem.time.assign(problem.parameters.dt)
    solver = fd.LinearSolver(A, solver_parameters=options)
    states = [np.ones(problem.space.dim()) for _ in range(STEPS if PEERS else 1)]
    before, seconds, counts, peaks = settled(A.petscmat.comm), [], [], []
    for step in range(STEPS):
        load = fd.assemble(problem.L, bcs=problem.bcs)
        with load.dat.vec as b:
            b.array[:] *= scales
        if (scales != 1).any():  # Firedrake would take the guess's residual from the unscaled form.
            problem.solution.zero()
        start = solver_seconds()
        solver.solve(problem.solution, load)
        seconds.append(solver_seconds() - start)
        with problem.solution.dat.vec_ro as x:
            states[step % len(states)][:] = x.array_r
        counts.append(solver.ksp.its)
        peaks.append((resident("VmHWM") - before) / 1e9)
        if step == 0 and options is OURS.options:
            say(summary(solver))
        problem.advance()
    say(
        f"{name}: first step {seconds[0]:.0f} s, {counts[0]} iterations, {peaks[0]:.1f} GB; "
        f"all {sum(seconds):.0f} s, {sum(counts)} iterations, {peaks[-1]:.1f} GB; "
        f"the process {resident('VmHWM') / 1e9:.1f} GB"
    )
    if not PEERS:
        x, b = (problem.space.dof_dset.layout_vec.duplicate() for _ in range(2))
        x.array[:] = right = states[0] * (1 + np.sin(np.arange(x.size) / x.size * 20) / 2)
        A.petscmat.mult(x, b)
        solver.ksp.solve(b, x)
        error = errors(x.array_r, right)
        say(f"a manufactured solution: {solver.ksp.its} iterations, error {error:.0e}")
    solver.snes.destroy()
    return states


if fd.COMM_WORLD.size > 1:
    raise SystemExit("This benchmark is for one rank.")
mesh = given.getInt("n", 6)
if given.hasName("mesh"):
    mesh = fd.Mesh(given.getString("mesh"))
    mesh = lower_part(mesh, PART) if PART < 1 else mesh
    mesh.coordinates.dat.data[:] *= 1e-3
problem = gallery.head(mesh, interface=INNER if PART < 1 else 13, dt=given.getReal("dt", 0.0125))
if PART < 1:
    # Clamp the cut, which has the next unused tag. Otherwise, pieces of tissue that are attached
    # by only an edge could rotate freely.
    problem.bcs.append(fd.DirichletBC(problem.space.sub(2), 0, INNER + 1))
fields = [rows.indices for rows in problem.space.dof_dset.field_ises]
A, scales = fd.assemble(problem.a, bcs=problem.bcs, mat_type="nest"), np.ones(problem.space.dim())
say(f"{problem.space.dim()} unknowns, {STEPS} steps")
ours = run(OURS.options, "petsc_mpet")
if PEERS:
    del A
    settled(fd.COMM_WORLD)
    A = fd.assemble(problem.a, bcs=problem.bcs, mat_type="aij")
    dt = float(problem.parameters.dt)
    for rows, factor in zip(fields, (1, 1, 1 / dt, 1 / dt, -1), strict=True):
        scales[rows] = factor
    A.petscmat.diagonalScale(PETSc.Vec().createWithArray(scales))
    options = MUMPS[0].options
    theirs = run(
        options | {"free": options["free"] | {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_14": 20}},
        "MUMPS",
    )
    say(f"the largest difference of any field in any step is {max(map(errors, ours, theirs)):.0e}")
