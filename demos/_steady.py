"""Solving a steady pressure-only problem, for the cardiac and perfusion demos."""

from pathlib import Path

from _cli import recommended, say

import firedrake as fd

from petsc_mpet import gallery


def solve_and_write(problem: gallery.Problem, path: Path) -> None:
    """Solve by CG, print the iteration count and the mean pressures, and write a ParaView file."""
    solver = problem.solver(recommended("cg"), options_prefix="")
    solver.solve()
    say(f"{problem.space.dim()} unknowns: {solver.snes.ksp.getIterationNumber()} iterations")
    fields = problem.solution.subfunctions
    volume = fd.assemble(1 * fd.dx(fields[0].function_space().mesh()))
    for field in fields:
        say(f"mean of {field.name()}: {fd.assemble(field * fd.dx) / volume:.6g}")
    fd.VTKFile(path).write(*fields)
    say(f"wrote {path}")
