"""Each common mistake in a problem gets a message that names its cause and its field."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from clay import clay
from firedrake.petsc import PETSc
from helpers import NO_FACTORS, checked_iterations, options, refused
from viewing import Viewed

import petsc_mpet
from petsc_mpet import MPETError, MPETWarning, gallery, solver_parameters

METHODS = {"block form": {}, "monolithic": {"pc_mpet_type": "monolithic"}}


def top(x):
    return fd.conditional(x[1] > 0.5, 1, 0)


def warnings_of(solver, solves=1):
    """Return, on every rank, the text of each MPETWarning that these solves give."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(solves):
            solver._problem.u.zero()
            solver.solve()
    return fd.COMM_WORLD.bcast([str(x.message) for x in caught if x.category is MPETWarning])


def failure_of(solver):
    """Run a solve that must fail, and return the cause that its summary gives."""
    with pytest.raises(fd.ConvergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        solver.solve()
    return " ".join(petsc_mpet.summary(solver).split("cause")[1].split())


REFUSED = {
    "no equation": (dict(second_equation=0), ["empty in 156 of the 169 rows", "field 3"]),
    "no equation on top": (dict(second_equation=0, where=top), ["empty in 65 of", "field 3"]),
    "no modulus": (dict(mu=0), ["no stiffness", "1200 of the 1250 rows of the displacement"]),
    "no modulus on top": (dict(mu=0, where=top), ["no stiffness", "600 of the 1250", "modulus"]),
    "no lambda": (dict(lmbda=0), ["NaN or infinite", "the total pressure", "divides by"]),
    "pressure gradient": (dict(gradient=-1), ["coupling", "displacement and the total pressure"]),
    "the same in two fields": (dict(gradient=-1, total=False), ["coupling", "the displacement"]),
    "one dilation": (dict(dilation=-1), ["coupling", "total pressure and the pressure in field 3"]),
    "conductivity": (dict(K2=-1e-10), ["diffusion term of the pressure in field 3"]),
    "conductivity in two fields": (dict(K2=-1e-10, total=False), ["diffusion term", "field 2"]),
    "conductivity on top": (dict(K2=-1e-9, where=top), ["conductivity", "field 3"]),
    "exchange": (dict(exchange=-1e-9), ["exchange between", "field 2", "field 3"]),
    "storage": (dict(storage=-1e-6), ["storage or sink term of the pressure in field 2"]),
    "modulus on top": (dict(mu=-7e5, where=top), ["displacement's block", "negative in part"]),
}


@pytest.mark.mpi("no equation on top", "no modulus on top", "exchange")
@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_in_the_form_is_named(name):
    mistake, words = REFUSED[name]
    with refused(*words):
        clay(**mistake).solver(solver_parameters()).solve()


def test_a_missing_equation_under_the_monolithic_cycle():
    with refused("empty in 156 of the 169 rows of field 3"):
        clay(second_equation=0).solver(solver_parameters(**METHODS["monolithic"])).solve()


@pytest.mark.mpi("inf-ours")
@pytest.mark.parametrize("method", ["ours", "gmres", "preonly"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_load_that_is_not_finite(value, method):
    said = failure_of(clay(weight=value, where=top).solver(options(method)))
    assert "right-hand side has NaN or infinite" in said and "rows of the displacement" in said


# The dimension, the (component, boundary) of each roller condition, and the expected message.
HELD = {
    "nowhere": (2, [], "translation along x and y, or its rotation."),
    "by walls": (2, [(0, (1, 2))], "its translation along y."),
    "by one wall in 3D": (3, [(0, 1)], "translation along y and z, or its rotation about x."),
}


@pytest.mark.sweep("nowhere-block form", "by walls-block form", "by walls-monolithic")
@pytest.mark.mpi("by walls-block form")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("held", HELD)
def test_the_free_rigid_motions_are_named(held, method):
    dimension, rollers, motions = HELD[held]
    problem = clay(dimension=dimension)
    problem.bcs[:1] = [fd.DirichletBC(problem.space.sub(0).sub(k), 0, x) for k, x in rollers]
    said = failure_of(problem.solver(solver_parameters(**METHODS[method])))
    assert motions in said and "boundary condition" in said and "nullspace" in said


@pytest.mark.mpi
def test_a_motion_in_the_null_space_is_not_named():
    problem = clay()
    W, problem.bcs = problem.space, problem.bcs[1:]
    sideways = fd.Function(W.sub(0).collapse()).interpolate(fd.Constant((1, 0)))
    (basis := fd.VectorSpaceBasis([sideways])).orthonormalize()
    null = fd.MixedVectorSpaceBasis(W, [basis, *W.subspaces[1:]])
    said = failure_of(problem.solver(solver_parameters(), nullspace=null))
    assert "its translation along y, or its rotation." in said


@pytest.mark.mpi("mpet_networks_pc_type")
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("mpet_networks_pc_type", "mpet_network_pc_type"),
        ("mpet_network_pc_tpye", "mpet_network_pc_type"),
        ("mpet_displacment_ksp_monitor", "mpet_displacement_ksp_monitor"),
        ("mpet_monitor", "pc_mpet_monitor"),
    ],
    ids=["mpet_networks_pc_type", "pc_tpye", "displacment", "mpet_monitor"],
)
def test_an_unread_option_gets_a_suggestion(typed, meant):
    (said,) = warnings_of(clay().solver(solver_parameters() | {typed: "lu"}), solves=2)
    assert f"option {typed}." in said and meant in said


def test_the_keywords_of_solver_parameters():
    chosen = solver_parameters(mat_type="nest", ksp_monitor=None, ksp_gmres_restart=30, mu=2)
    added = {"mat_type": "nest", "ksp_monitor": None, "ksp_gmres_restart": 30, "pc_mpet_mu": 2}
    assert chosen == solver_parameters() | added
    for typed, meant in ("conductivty", "conductivity"), ("mattype", "mat_type"), ("tau", "dt"):
        with pytest.raises(MPETError, match=f"{typed} is neither.* Did you mean {meant}"):
            solver_parameters(**{typed: 1})


@pytest.mark.mpi
def test_a_slow_solve_names_an_unstable_pair_once():
    solver = clay(degree=1, lmbda=1e10, storage=0).solver(
        solver_parameters(pc_mpet_long_waves=False)
    )
    (said,) = warnings_of(solver, solves=2)
    assert solver.snes.ksp.its > 100 and "not inf-sup stable" in said


def test_a_slow_solve_names_the_weak_block():
    solver = clay().solver(solver_parameters(mpet_displacement_pc_type="jacobi"))
    (said,) = warnings_of(solver)
    assert "weak block is the displacement" in said and "jacobi" in said
    assert "weak block is the displacement" in petsc_mpet.summary(solver)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [{}, {"ksp_type": "gmres"}], ids=["MPETKSP", "gmres"])
def test_an_inner_solver_that_returns_zero_does_not_pass_for_convergence(method):
    idle = {"mpet_displacement_ksp_type": "richardson", "mpet_displacement_ksp_max_it": 0}
    said = failure_of(clay().solver(solver_parameters() | idle | method))
    assert "the equation for the displacement is not satisfied" in said


def test_a_block_solver_that_makes_no_progress_is_named():
    idle = {"mpet_displacement_pc_type": "ksp", "mpet_displacement_ksp_ksp_max_it": 0}
    idle |= {"mpet_displacement_ksp_ksp_type": "richardson"}
    said = failure_of(clay().solver(solver_parameters() | idle))
    assert "weak block is the displacement" in said and "does not reduce a random error" in said


def test_mumps_without_memory():
    limit = {"mpet_monolithic_coarse_mat_mumps_icntl_23": 1} | METHODS["monolithic"]
    with refused("Out of memory", "MUMPS", "INFOG(1) = -", "pc_mpet_history 0"):
        gallery.square(48).solver(solver_parameters() | limit).solve()


@pytest.mark.mpi
def test_one_rank_without_memory_for_hypre(monkeypatch):
    problem = clay()
    solver = problem.solver(solver_parameters() | NO_FACTORS)
    with monkeypatch.context() as patch, refused("Out of memory", "BoomerAMG"):
        if fd.COMM_WORLD.rank == 0:
            patch.setattr("petsc_mpet._solvers.hypre_memory._BYTES_AT_LEAST", 2**60)
        solver.solve()
    assert checked_iterations(problem, solver) <= 30


@pytest.mark.parametrize("error", [MemoryError("no room"), PETSc.Error(55)], ids=["numpy", "PETSc"])
@pytest.mark.parametrize("where", ["_method.composition.blocks_of", "_plugins.solve.System"])
def test_a_failed_allocation_is_reported_and_the_solver_recovers(monkeypatch, where, error):
    def fail(*_):
        raise error

    problem = clay()
    solver = problem.solver(solver_parameters())
    with monkeypatch.context() as patch, refused("Out of memory", "pc_mpet_max_factor_size 0"):
        patch.setattr(f"petsc_mpet.{where}", fail)
        solver.solve()
    assert checked_iterations(problem, solver) <= 30 and Viewed(solver).keeps_promise
