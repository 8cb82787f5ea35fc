"""The accuracy guarantee for random units, loads, initial guesses, time steps and block solvers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx
from helpers import MUMPS, direct_solution, field_error, norms, options

from petsc_mpet import Parameters, gallery, solver_parameters

WEAK = [
    ("network", "jacobi"),
    ("network", "none"),
    ("network", "gamg"),
    ("network_0", "sor"),
    ("displacement", "jacobi"),
    ("displacement", "none"),
    ("displacement", "hypre"),
    ("displacement_coarse", "jacobi"),
    ("displacement_coarse", "none"),
    ("total_pressure", "none"),
]


@pytest.fixture(scope="module")
def draw():
    """Return a function that gives one problem new units, coefficients, loads and a guess."""
    mesh = fd.UnitSquareMesh(10, 10)
    unit_square = mesh.coordinates.dat.data_ro.copy()
    problem = gallery.mpet_problem(mesh, 2, Parameters(mu=1, lmbda=1, alpha=1, conductivity=1))
    W, given, (v, _, q, _) = problem.space, problem.parameters, fd.TestFunctions(problem.space)
    weight, traction, source, shift, head, length = (Constant(1) for _ in range(6))
    x, y = fd.SpatialCoordinate(mesh) / length
    problem.L += (given.dt * source * x * q - weight * v[1]) * dx + traction * x * v[1] * fd.ds(4)
    drained = [fd.DirichletBC(W.sub(2), head * (1 + x), 4), fd.DirichletBC(W.sub(3), 0, 2)]
    problem.bcs = [fd.DirichletBC(W.sub(0), shift * fd.as_vector([x * x, x]), 3), *drained]

    def draw_from(seed):
        rng = np.random.default_rng(seed)

        def decades(low, high):
            return 10 ** rng.uniform(low, high)

        metre, pascal, second = (decades(-6, 6) for _ in range(3))
        mesh.coordinates.dat.data[:] = metre * unit_square
        drainage = decades(-8, 2)
        values = {length: metre, given.mu: pascal, given.lmbda: pascal * decades(0, 5)}
        values |= {given.dt: second, given.exchange[0]: drainage * decades(-3, 3) / pascal / second}
        for j in 0, 1:
            values[given.alpha[j]] = rng.uniform(0.1, 0.5)
            values[given.storage[j]] = rng.integers(2) * decades(-5, 0) / pascal
            values[given.conductivity[j]] = drainage * decades(-2, 0) * metre**2 / pascal / second
        loads = rng.permutation([1, *(rng.integers(2) * decades(-4, 0) for _ in range(4))])
        units = pascal / metre, pascal, 1 / second, metre, pascal
        values |= dict(zip((weight, traction, source, shift, head), loads * units, strict=True))
        for constant, value in values.items():
            constant.assign(value)

        problem.previous.zero()
        reference = direct_solution(problem)
        spread = rng.choice([0, 1e-5, 1, 1e4, np.nan])
        noise = np.random.default_rng([seed, mesh.comm.rank])
        for guess, right in zip(problem.solution.subfunctions, reference.subfunctions, strict=True):
            random = noise.uniform(-1, 1, guess.dat.data.shape)
            # The guess is zero if `spread` is 0, and noise of size 1 in any units if it is NaN.
            # Otherwise it is the solution with a relative error of `spread`.
            near = right.dat.data_ro * (1 + spread * random) if spread else 0
            guess.dat.data[:] = random if np.isnan(spread) else near
        return problem, reference, rng.choice([1e-5, 1e-8])

    return draw_from


@pytest.mark.sweep("0", "1", "2", "3", "4")
@pytest.mark.mpi("0", "1", "2", "3", "4")
@pytest.mark.parametrize("seed", range(50))
def test_any_units_loads_and_guess(draw, seed):
    problem, reference, rtol = draw(seed)
    method = ["ours", "gmres", "preonly", "minres", "fgmres"][seed % 5]
    problem.solver(options(method, ksp_rtol=rtol, ksp_max_it=400), appctx={}).solve()
    assert field_error(problem.solution, reference) < 100 * rtol


@pytest.mark.sweep("0", "11", "23")
@pytest.mark.mpi("11")
@pytest.mark.parametrize("seed", range(24))
def test_many_steps_of_any_length(draw, seed):
    problem, start, _ = draw(100 + seed)
    x, previous, dt = problem.solution, problem.previous, problem.parameters.dt
    dt.assign(float(dt) * 10 ** (-seed / 2))
    chosen = [solver_parameters(), solver_parameters(), options("gmres")][seed % 3]
    ours = problem.solver(chosen, constant_jacobian=seed % 4 > 0, appctx={})
    theirs, from_zero = problem.solver(MUMPS, constant_jacobian=True), seed % 5 == 0

    def step(solver, state, zero=False):
        previous.assign(state)
        x.assign(0 if zero else state)
        solver.solve()
        return x.copy(deepcopy=True)

    # Without storage, rounding errors dominate the difference of the pressures in a very short
    # step. Lengthen the step until MUMPS gives the same solution from two initial guesses.
    while field_error(step(theirs, start, zero=True), step(theirs, start)) > 1e-8:
        dt.assign(10 * float(dt))
        theirs.invalidate_jacobian()

    state = trajectory = start
    for count in range(15):
        right = step(theirs, state)
        rounding = norms(step(theirs, state, zero=True), right) + 1e-15 * norms(right)
        found = step(ours, state, from_zero and count > 0)
        assert (norms(found, right) < 1e-4 * norms(right, state) + 300 * rounding).all()
        state, trajectory = found, step(theirs, trajectory)
        assert field_error(state, trajectory) < 1e-6


@pytest.mark.sweep("0", "2")
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.filterwarnings("ignore:MPETPC has not converged")
def test_a_weak_block_is_slow_but_right(draw, seed):
    problem, reference, rtol = draw(200 + seed)
    block, weak = WEAK[seed % len(WEAK)]
    method = "gmres" if seed % 3 == 2 else "ours"
    chosen = options(method, ksp_rtol=rtol, ksp_max_it=5000) | {f"mpet_{block}_pc_type": weak}
    try:
        problem.solver(chosen, appctx={}).solve()
    except fd.ConvergenceError:
        # Only these may fail. Without a PC, a block's scale is wrong by many orders of magnitude,
        # and PETSc's GMRES restarts too early for a weak PC.
        assert weak == "none" or method == "gmres"
    else:
        assert field_error(problem.solution, reference) < 100 * rtol
