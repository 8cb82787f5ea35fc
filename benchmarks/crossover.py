"""Find the size at which multigrid becomes faster than a factor in the monolithic method.

    -steps 10    the number of time steps

Each problem is solved with its degree-1 system factored by MUMPS, and again with multigrid for that
system. The last two columns give the time with the factor divided by the time with multigrid.
"""

from _harness import OURS, say, solver_seconds
from firedrake.petsc import PETSc

from petsc_mpet import gallery

STEPS = PETSc.Options().getInt("steps", 10)
MONOLITHIC = OURS.options | {"pc_mpet_type": "monolithic", "mat_type": "nest"}
FACTOR = MONOLITHIC | {"mpet_monolithic_coarse_pc_factor_mat_solver_type": "mumps"}
MULTIGRID = MONOLITHIC | {"pc_mpet_max_factor_size": 0}
MESHES = {"square": (32, 64, 128, 256), "footing": (8, 12, 16, 20), "head": (4, 6, 8)}
PETSc.Log.begin()


def run(problem: gallery.Problem, options: dict) -> tuple[float, float]:
    """Return the seconds of the first step and of all steps."""
    problem.previous.assign(problem.solution.zero())
    problem.time.assign(problem.parameters.dt)
    solver, start = problem.solver(options, constant_jacobian=True), solver_seconds()
    solver.solve()
    first = solver_seconds() - start
    for _ in range(STEPS - 1):
        problem.advance()
        solver.solve()
    solver.snes.destroy()
    return first, solver_seconds() - start


say("problem    unknowns  of degree 1  first step  all steps")
for name, sizes in MESHES.items():
    run(getattr(gallery, name)(sizes[0]), MULTIGRID)  # Compiles the kernels.
    for n in sizes:
        problem = getattr(gallery, name)(n)
        factor, multigrid = run(problem, FACTOR), run(problem, MULTIGRID)
        # A vector field of degree 1 has as many unknowns as the mesh has coordinates.
        spaces = [
            x.mesh().coordinates.function_space() if x.value_shape else x for x in problem.space
        ]
        size = sum(x.dim() for x in spaces)
        first, whole = (x / y for x, y in zip(factor, multigrid, strict=True))
        say(f"{name:8}{problem.space.dim():11}{size:13}{first:12.2f}{whole:11.2f}")
