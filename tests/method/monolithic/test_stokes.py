"""The monolithic method on Stokes flow coupled to poroelastic tissue, each on its own submesh."""

import firedrake as fd
import numpy as np
import petsctools
import pytest
from channels import ORDER_ONE, channel
from firedrake import dot, grad
from firedrake.petsc import PETSc
from helpers import (
    MUMPS,
    NO_FACTORS,
    TWO_OPTIONS,
    checked_iterations,
    checked_newton_steps,
    checked_transposed_iterations,
    direct_solution,
    field_error,
    options,
    refused,
    set_ups,
)
from viewing import Viewed

import petsc_mpet
from petsc_mpet import gallery

pytestmark = pytest.mark.filterwarnings("error::petsc_mpet.MPETWarning")
VALUES = {
    "order one": ORDER_ONE,
    "brain": {},
    "no inertia": {"density": 0, "dt": 0.3, "poisson_ratio": 0.49999},
    "tight": ORDER_ONE | {"permeability": 1e-12, "storage": 0},
    "free slip": {"slip": 0},
    "no slip": {"slip": 1e4},
    "auxetic": ORDER_ONE | {"poisson_ratio": -0.3},
}


@pytest.mark.mpi("brain", "tight")
@pytest.mark.three_ranks
@pytest.mark.sweep("brain", "tight", "free slip")
@pytest.mark.parametrize("name", VALUES)
def test_iterations_grow_little_under_mesh_refinement(name):
    coarse, fine = (checked_iterations(channel(n, **VALUES[name])) for n in (8, 24))
    assert max(coarse, fine) <= 30 and fine <= coarse + 6


@pytest.mark.slow
@pytest.mark.mpi
def test_the_idealized_head_gets_the_monolithic_method_with_a_cholesky_coarse_solver():
    problem = gallery.head()
    solver = problem.solver(petsc_mpet.solver_parameters())
    assert checked_iterations(problem, solver) <= 35
    seen = Viewed(solver)
    assert seen.form == "monolithic" and "fields 0, 2 are each" in seen.why_monolithic
    assert seen.pcs == {"monolithic_coarse": "cholesky"}


@pytest.mark.sweep("preonly")
@pytest.mark.parametrize(
    "more",
    [
        {"ksp_type": "preonly"},
        {"ksp_type": "gmres"},
        {"mat_type": "nest"},
        {"mpet_monolithic_coarse_pc_type": "lu"},
    ],
    ids=lambda x: next(iter(x.values())),
)
def test_other_ksp_types_matrix_types_and_coarse_solvers(more):
    problem = channel()
    solver = problem.solver(TWO_OPTIONS | {"ksp_rtol": 1e-8} | more)
    assert checked_iterations(problem, solver) <= 35


def heartbeat(parameters):
    """Take 24 time steps of the channel, and return each step's solution and iteration count."""
    problem = channel()
    solver, states, counts = problem.solver(parameters, constant_jacobian=True), [], []
    for _ in range(24):
        solver.solve()
        states.append(problem.solution.copy(deepcopy=True))
        counts.append(solver.snes.ksp.its)
        problem.advance()
    return states, counts


@pytest.mark.mpi
def test_initial_guesses_from_earlier_time_steps_halve_the_iterations():
    states, counts = heartbeat(petsc_mpet.solver_parameters())
    assert max(map(field_error, states[:19], heartbeat(MUMPS)[0])) < 1e-6
    assert np.mean(counts[-8:]) <= counts[0] / 2


@pytest.mark.mpi
def test_the_set_up_is_kept_after_a_small_change_of_dt_and_rebuilt_after_a_large_one():
    problem = channel()
    solver = problem.solver(options())
    first, before = checked_iterations(problem, solver), set_ups()
    for factor, is_kept in (1.02, True), (30, False):
        problem.parameters.dt.assign(factor * float(problem.parameters.dt))
        assert checked_iterations(problem, solver) <= 1.2 * first + 3 * (not is_kept)
        assert bool(Viewed(solver).drift) == is_kept
    assert (set_ups() == before).all()


def with_convection(problem, density):
    """Return the nonlinear residual of the problem with Navier–Stokes convection in the fluid."""
    u, v = fd.split(problem.solution)[0], fd.TestFunctions(problem.space)[0]
    convection = density * dot(dot(grad(u), u), v) * fd.dx(problem.space[0].mesh())
    return fd.action(problem.a, problem.solution) - problem.L + convection


@pytest.mark.slow
@pytest.mark.mpi
def test_convection_by_newtons_method():
    problem = channel(16, **ORDER_ONE | {"viscosity": 0.01, "permeability": 1e-3, "inflow": 3})
    assert checked_newton_steps(problem, with_convection(problem, 1)) <= 30


@pytest.mark.mpi("1")
@pytest.mark.sweep("0")
@pytest.mark.parametrize("wind", [0, 1])
def test_solve_transpose_recovers_a_known_solution(wind):
    problem = channel(**ORDER_ONE)
    u, v = fd.TrialFunctions(problem.space)[0], fd.TestFunctions(problem.space)[0]
    a = problem.a + (wind and 10 * dot(u.dx(0), v) * fd.dx(problem.space[0].mesh()))
    A = fd.assemble(a, bcs=problem.bcs, mat_type="aij")
    assert 0 < checked_transposed_iterations(problem, A, options()) <= 35


@pytest.mark.mpi("multigrid-both", "multigrid-prolongation")
@pytest.mark.parametrize("given", ["both", "prolongation", "coordinates"])
@pytest.mark.parametrize("more", [{}, NO_FACTORS], ids=["factor", "multigrid"])
def test_fields_given_as_index_sets_to_a_plain_ksp(given, more):
    problem = channel(32)
    W, ksp = problem.space, PETSc.KSP().create(fd.COMM_WORLD)
    u, pf, d, p0, p = (PETSc.IS().createGeneral(x.indices) for x in W.dof_dset.field_ises)
    extras = {"prolongation": [], "coordinates": []}
    for rows, V in (d, W[2].collapse()), (u, W[0].collapse()):
        rows.setBlockSize(2)
        linear = fd.TrialFunction(fd.VectorFunctionSpace(V.mesh(), "CG", 1))
        extras["prolongation"].append(fd.assemble(fd.interpolate(linear, V)).petscmat)
        extras["coordinates"].append(
            fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro
        )
    extras = extras if given == "both" else {given: extras[given]}
    ksp.setOperators(fd.assemble(problem.a, bcs=problem.bcs, mat_type="aij").petscmat)
    ksp.setOptionsPrefix("stokes_")
    petsc_mpet.set_fields(
        ksp.pc,
        displacement=d,
        total_pressure=p0,
        networks=[p],
        velocity=u,
        fluid_pressure=pf,
        **extras,
    )
    with (
        petsctools.OptionsManager(options(**more), "stokes_").inserted_options(),
        fd.assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b,
        problem.solution.dat.vec_wo as x,
    ):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6
    assert bool(Viewed(ksp).levels) == bool(more)
    assert 0 < ksp.its <= 1.5 * checked_iterations(problem, options(**more))


@pytest.mark.mpi("viscosity")
@pytest.mark.parametrize("name", ["viscosity", "youngs_modulus"])
def test_a_negative_coefficient_is_an_error(name):
    changes = {name: -1, "slip": 0, "density": 0}
    with refused("not definite", "wrong sign"):
        channel(**ORDER_ONE | changes).solver(options()).solve()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"ksp_type": "minres"}, ["monolithic", "minres", "gmres"]),
        ({"pc_mpet_type": "diagonal"}, ["Not an MPET system", "fields 0, 2", "diagonal"]),
    ],
    ids=["minres", "diagonal"],
)
def test_minres_and_the_block_diagonal_form_are_refused(more, words):
    with refused(*words):
        channel().solver(TWO_OPTIONS | more).solve()


@pytest.mark.slow
@pytest.mark.mpi
def test_stokes_flow_beside_tissue_with_two_networks():
    first = channel()
    V, P, S, Q, _ = (x.collapse() for x in first.space)
    W = V * P * S * Q * Q * Q
    (*trials, blood), (*tests, r) = fd.TrialFunctions(W), fd.TestFunctions(W)

    def within(parts):
        return fd.as_vector([x[i] for x in parts for i in np.ndindex(x.ufl_shape)])

    test, trial = first.a.arguments()
    a = fd.replace(first.a, {test: within(tests), trial: within(trials)})
    vessels = 1e-9 * dot(grad(blood), grad(r)) + 1e-6 * (blood - trials[-1]) * (r - tests[-1])
    bcs = [
        fd.DirichletBC(W.sub(k), 0, old.sub_domain)
        for k, old in zip((0, 2), first.bcs, strict=True)
    ]
    dx = fd.dx(S.mesh())
    L = fd.SpatialCoordinate(S.mesh())[0] * r * dx
    problem = gallery.Problem(a + vessels * dx, L, fd.Function(W), fd.Function(W), None, bcs)
    assert checked_iterations(problem) <= 30
