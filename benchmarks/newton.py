"""Time petsc_mpet on operators that change between solves.

    -parts LIST        the experiments to run, separated by commas; by default all:
                         heart    Newton's method for `gallery.heart` in 3D, against MUMPS
                         squares  the same on a 2D mesh of 32 by 32 squares
                         brain    the set-up of `gallery.brain` after dt or mu has grown by 10%
    -heart FILE        a Gmsh mesh in mm, with the boundary tags 1 for the base and 2 for the
                       loaded surface; by default an idealized ventricle
    -brain FILE        a Gmsh mesh as for brain.py; by default a spherical shell
    -orderings METIS   MUMPS's orderings for `heart`, from AMF, Scotch, PORD and METIS

The times for Newton's method cover two time steps, and exclude assembly. MUMPS reuses its symbolic
analysis from one Newton step to the next.
"""

from typing import Any

import firedrake as fd
import numpy as np
from _harness import OURS, say, solver_seconds
from firedrake.petsc import PETSc

from petsc_mpet import gallery

given = PETSc.Options()
PARTS = given.getString("parts", "heart,squares,brain").split(",")
_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ORDERINGS = {"AMF": 2, "Scotch": 3, "PORD": 4, "METIS": 5}
PETSc.Log.begin()


def set_up_seconds() -> float:
    return PETSc.Log.Event("MPETSetUp").getPerfInfo()["time"]


def newton(problem: gallery.Problem, options: dict[str, Any]) -> tuple[float, float, list[int]]:
    """Return the total seconds, the set-up seconds and the iterations of each Newton step."""
    problem.previous.assign(problem.solution.zero())
    problem.time.assign(1)
    solver, counts = problem.solver(options | {"mat_type": "aij"}), []
    solver.snes.setMonitor(lambda snes, step, norm: counts.extend([snes.ksp.its] * (step > 0)))
    before = np.array([solver_seconds(), set_up_seconds()])
    for _ in range(2):
        solver.solve()
        problem.advance()
    whole, set_up = [solver_seconds(), set_up_seconds()] - before
    solver.snes.destroy()
    return whole, set_up, counts


def compare(name: str, problem: gallery.Problem, orderings: list[str], repetitions: int) -> None:
    def fastest(options: dict[str, Any]) -> tuple[float, float, list[int]]:
        return min(newton(problem, options) for _ in range(repetitions))

    newton(problem, OURS.options | {"snes_type": "ksponly"})  # So that no compilation is timed.
    ours, set_up, counts = fastest(OURS.options)
    found = problem.solution.copy(deepcopy=True)
    say(f"{name}: {problem.space.dim()} unknowns")
    say(f"  petsc_mpet     {ours:8.2f} s, {set_up / ours:.0%} set-up; iterations {counts}")
    for ordering in orderings:
        theirs, _, steps = fastest(_LU | {"mat_mumps_icntl_7": ORDERINGS[ordering]})
        pairs = zip(found.subfunctions, problem.solution.subfunctions, strict=True)
        error = max(fd.errornorm(right, x) / fd.norm(right) for x, right in pairs)
        say(
            f"  MUMPS, {ordering:8}{theirs:8.2f} s, {len(steps)} Newton steps; "
            f"{theirs / ours:.2f} times our time; the solutions differ by {error:.0e}"
        )


def small_changes(mesh: Any) -> None:
    """Compare updating a set-up with building it afresh, after a parameter has grown by 10%."""
    skull = tuple(int(tag) for tag in mesh.exterior_facets.unique_markers if tag != 2)
    problem = gallery.brain(mesh, skull=skull)
    start = problem.solution.copy(deepcopy=True)

    def solve(solver: fd.LinearVariationalSolver) -> tuple[float, int]:
        problem.solution.assign(start)
        before = set_up_seconds()
        solver.solve()
        return set_up_seconds() - before, solver.snes.ksp.its

    say(f"brain: {problem.space.dim()} unknowns")
    # The history is off, because an initial guess from earlier solutions would lower the counts.
    old, new = (problem.solver(OURS.options | {"pc_mpet_history": 0}, appctx={}) for _ in range(2))
    solve(new)  # So that no compilation is timed.
    first, _ = solve(old)
    for name, constant in ("dt", problem.parameters.dt), ("mu", problem.parameters.mu):
        constant.assign(1.1 * float(constant))
        later, count = solve(old)
        new.snes.ksp.pc.reset()
        say(
            f"  {name} increased by 10%: the set-up takes {later:.3f} s, {later / first:.2f} of "
            f"the first set-up; {count} iterations, and {solve(new)[1]} after a fresh set-up"
        )


if "heart" in PARTS:
    shape = fd.Mesh(given.getString("heart")) if given.hasName("heart") else 4
    compare("heart", gallery.heart(shape), given.getString("orderings", "METIS").split(","), 1)
if "squares" in PARTS:
    wall = gallery.heart(fd.SquareMesh(32, 32, 20), base=3, cavity=1)
    compare("32 by 32 squares", wall, [*ORDERINGS], 3)
if "brain" in PARTS:
    small_changes(
        fd.Mesh(given.getString("brain")) if given.hasName("brain") else gallery.shell_mesh()
    )
