"""What is redone when, and what is left behind."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import checked_iterations, field_error, iterations, options, run, set_ups
from models import spelled
from viewing import Viewed

from petsc_mpet import Parameters, gallery


@pytest.mark.mpi("aij", "nest")
@pytest.mark.three_ranks
@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_only_what_has_changed_is_redone(mat_type):
    problem = spelled()
    solver, given = problem.solver(options(mat_type=mat_type)), problem.parameters
    for constant, redone in [
        (None, [1, 1]),
        (None, [0, 0]),
        (given.dt, [0, 1]),
        (given.lmbda, [0, 1]),
        (given.conductivity[1], [0, 1]),
        (given.mu, [1, 1]),
    ]:
        if constant is not None:
            constant.assign(3 * float(constant))
        before = set_ups()
        assert checked_iterations(problem, solver) <= 30
        assert (set_ups() - before).tolist() == redone


@pytest.mark.sweep("MPT")
@pytest.mark.mpi("MPET")
@pytest.mark.parametrize("make", [spelled, lambda: gallery.cardiac(4)], ids=["MPET", "MPT"])
def test_the_users_matrix_vector_and_options_are_unchanged(make):
    problem = make()
    A, b = fd.assemble(-problem.a, bcs=problem.bcs), fd.assemble(problem.L)
    solver = fd.LinearSolver(A, solver_parameters=options(mpet_network_ksp_type="preonly"))
    before = A.petscmat.copy(), b.copy(deepcopy=True), PETSc.Options().getAll()
    solver.solve(problem.solution, b)
    assert A.petscmat.equal(before[0]) and PETSc.Options().getAll() == before[2]
    assert all((x == y).all() for x, y in zip(b.dat.data_ro, before[1].dat.data_ro, strict=True))


def test_inner_prefixes_one_mode_over_all():
    problem = gallery.cardiac(4)
    chosen = options("cg", mpet_network_pc_type="jacobi", mpet_network_1_pc_type="lu")
    solver = problem.solver(chosen)
    checked_iterations(problem, solver)
    assert Viewed(solver).pcs == {"network_0": "jacobi", "network_1": "lu", "network_2": "jacobi"}


@pytest.mark.parametrize(("method", "kind"), [("bcgs", "triangular"), ("minres", "diagonal")])
def test_the_type_follows_the_krylov_method(method, kind):
    problem = gallery.square(8)
    solver = problem.solver(options(method))
    checked_iterations(problem, solver)
    assert Viewed(solver).form == kind


@pytest.mark.three_ranks
@pytest.mark.parametrize("differing", [False, True])
def test_a_rank_without_unknowns(differing):
    size = fd.COMM_WORLD.size
    cells = [72] + [0] * (size - 1), range(72)
    partition = cells if fd.COMM_WORLD.rank == 0 else ([0] * size, [])
    mesh = fd.UnitSquareMesh(6, 6, distribution_parameters={"partition": partition})
    problem = spelled(mesh=mesh)
    problem.bcs = problem.bcs[: 3 - differing]
    sizes = mesh.comm.allgather(problem.space.dof_dset.layout_vec.local_size)
    assert sizes.count(0) == mesh.comm.size - 1
    assert checked_iterations(problem) <= 30


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["gmres", "minres"])
def test_all_ranks_together_find_what_one_finds_alone(method):
    results = []
    for comm in fd.COMM_SELF, fd.COMM_WORLD:
        problem = gallery.square(24, K2=1e-3, exchange=1e3, lmbda=100, comm=comm)
        count = checked_iterations(problem, options(method))
        results.append((count, [fd.norm(field) for field in problem.solution.subfunctions]))
    (alone, norms), (together, other_norms) = results
    assert together <= 1.2 * alone and other_norms == pytest.approx(norms, rel=1e-6)


@pytest.mark.three_ranks
def test_the_smallest_meshes():
    for n in 1, 2:
        problem = spelled(mesh=fd.UnitSquareMesh(n, n))
        assert checked_iterations(problem) <= 30


@pytest.mark.slow
def test_si_units_and_millimetres_and_kilopascals():
    counts, solutions = [], []
    # A kilo of 1024 leaves the rounding alone, by which BoomerAMG breaks its ties.
    for length, pressure in (1, 1), (1024, 1 / 1024):
        mesh = fd.CubeMesh(4, 4, 4, 0.1 * length)
        parameters = Parameters(
            youngs_modulus=1500 * pressure,
            poisson_ratio=0.49,
            alpha=[0.5, 0.3],
            storage=np.array([4e-4, 1e-5]) / pressure,
            conductivity=np.array([1.6e-11, 4e-8]) * length**2 / pressure,
            exchange=1e-6 / pressure,
            dt=10,
        )
        problem = gallery.mpet_problem(mesh, 2, parameters)
        load = fd.Constant(100 * pressure)
        problem.L -= load * fd.TestFunctions(problem.space)[0][2] * fd.ds(6)
        problem.bcs = [fd.DirichletBC(problem.space.sub(i), 0, 5) for i in (0, 2, 3)]
        counts.append([iterations(problem.solver(options(x))) for x in ("minres", "gmres")])
        solutions.append(problem.solution)
    solutions[1].sub(0).dat.data[:] /= 1024
    for field in solutions[1].subfunctions[1:]:
        field.dat.data[:] *= 1024
    assert field_error(*solutions) < 1e-6
    assert np.ptp(counts, axis=0).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_long_runs_leave_nothing_behind(ranks):
    assert "flat" in run(sys.executable, Path(__file__).with_name("long_run.py"), ranks=ranks)
