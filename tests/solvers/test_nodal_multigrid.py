"""Blocks that are large enough to get our compiled Gauss–Seidel sweeps on BoomerAMG's levels.

Such a block's PC has the type "python" in `-ksp_view`. The blocks tested are the degree-1 level of
the displacement's p-multigrid, and the Schur complement's term for long waves of pressure.
"""

import firedrake as fd
import numpy as np
import pytest
from helpers import checked_iterations, direct_solution, options
from models import biot
from viewing import Viewed

from petsc_mpet._petsc import random_vector

pytestmark = pytest.mark.mpi

SUPPORTS = {
    "clamped": lambda V: [fd.DirichletBC(V, 0, 3)],
    "on rollers": lambda V: [fd.DirichletBC(V.sub(0), 0, (1, 2)), fd.DirichletBC(V.sub(1), 0, 3)],
}
# Setting any option of this PC gives the block to BoomerAMG, with its own smoothers.
BY_BOOMERAMG = {"mpet_displacement_coarse_pc_hypre_boomeramg_strong_threshold": 0.5}


def square(support, mesh=None, **values):
    problem = biot(mesh or fd.UnitSquareMesh(56, 56), total=True, **values)
    problem.bcs[:1] = SUPPORTS[support](problem.space.sub(0))
    return problem


@pytest.mark.parametrize("support", SUPPORTS)
def test_the_degree_1_level_converges_as_boomeramg_does(support):
    problem = square(support)
    solvers = [problem.solver(options(**more)) for more in ({}, BY_BOOMERAMG)]
    reference = direct_solution(problem)
    ours, theirs = (checked_iterations(problem, solver, reference) for solver in solvers)
    assert [Viewed(x).pcs["displacement_coarse"] for x in solvers] == ["python", "hypre"]
    assert ours <= theirs + 1


def test_iterations_with_rollers_do_not_depend_on_the_units():
    counts = [
        checked_iterations(
            square("on rollers", mu=x, lmbda=2 * x, storage=1e-3 / x, K=1e-2 / x, weight=x)
        )
        for x in (2.0**-30, 1, 2.0**30)
    ]
    assert np.ptp(counts) <= 1


def test_the_preconditioner_stays_symmetric():
    problem = square("on rollers", rate=-1, K=-1e-2)  # The signs of the symmetric form.
    solver = problem.solver(options("minres"))
    checked_iterations(problem, solver)
    pc, matrix = solver.snes.ksp.pc, solver.snes.ksp.getOperators()[0]
    (x, y), (Bx, By) = matrix.createVecs(), matrix.createVecs()
    x.array[:], y.array[:] = random_vector(fd.COMM_WORLD, (2, x.local_size), "test")
    pc.apply(x, Bx)
    pc.apply(y, By)
    assert abs(Bx.dot(y) - By.dot(x)) < 1e-12 * np.sqrt(Bx.dot(x) * By.dot(y))


@pytest.mark.three_ranks
def test_a_rank_without_cells():
    comm, cells = fd.COMM_WORLD, 2 * 72**2
    sizes = [0] * (comm.size - 1) + [cells]
    partition = (sizes, range(cells)) if comm.rank == 0 else ([0] * comm.size, [])
    mesh = fd.UnitSquareMesh(72, 72, distribution_parameters={"partition": partition})
    problem = square("clamped", mesh)
    assert checked_iterations(problem, solver := problem.solver(options())) <= 20
    assert Viewed(solver).pcs["displacement_coarse"] == "python"


@pytest.mark.parametrize("has_hypre", [True, False])
def test_a_large_block_of_long_waves_gets_the_compiled_sweeps(has_hypre, request):
    if not has_hypre:
        request.getfixturevalue("without_hypre")
    problem = biot(fd.RectangleMesh(500, 10, 50, 1), total=True, lmbda=1e5, storage=1)
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, (1, 3, 4))]
    assert checked_iterations(problem, solver := problem.solver(options())) <= 30
    assert not has_hypre or Viewed(solver).pcs["long_waves"] == "python"


@pytest.mark.three_ranks
def test_a_large_beam_gets_local_motions():
    mesh = fd.BoxMesh(170, 9, 9, 19, 1, 1)
    problem = biot(mesh, V=fd.VectorFunctionSpace(mesh, "CG", 1), storage=1)
    problem.bcs[0] = fd.DirichletBC(problem.space.sub(0), 0, 1)
    assert checked_iterations(problem, solver := problem.solver(options())) <= 25
    assert Viewed(solver).has_local_motions
