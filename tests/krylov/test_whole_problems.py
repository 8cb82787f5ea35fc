"""The accuracy guarantee on random finite element problems, over three time steps each."""

import firedrake as fd
import numpy as np
import pytest
from drawing import draw
from helpers import MUMPS, norms, options

from petsc_mpet import solver_parameters

STEPS = 3
# The difference of two direct solves is only a sample of the rounding error. This factor turns it
# into a bound.
SPREAD = 30


@pytest.mark.sweep("0", "1", "8", "9", "16", "17")
@pytest.mark.mpi(*map(str, range(16)))
@pytest.mark.filterwarnings("ignore:Multigrid is slow")
@pytest.mark.parametrize("seed", range(320))
def test_the_guarantee_against_refined_mumps(seed):
    problem, rng = draw(seed)
    chosen = options("preonly") if rng.integers(4) == 3 else solver_parameters()
    ours = problem.solver(chosen | {"ksp_max_it": 2000}, constant_jacobian=True)
    theirs = problem.solver(MUMPS, constant_jacobian=True)

    def step(solver, state, guess):
        problem.previous.assign(state)
        problem.solution.assign(guess)
        solver.solve()
        return problem.solution.copy(deepcopy=True)

    state = trajectory = fd.Function(problem.space)
    drift = 0
    for _ in range(STEPS):
        right = step(theirs, state, state)
        again = [step(theirs, state, guess) for guess in (right, 2 * right)]
        rounding = SPREAD * np.max([norms(x, right) for x in again], axis=0)
        found = step(ours, state, state)
        guaranteed = np.minimum(1e-6 * norms(right), 1e-4 * norms(right, state))
        assert (norms(found, right) <= guaranteed + rounding).all()

        # The equations may amplify an error in the previous state, so the accumulated error is
        # compared with the looser bound, 1e-4 a step.
        drift += 1e-4 * np.maximum(norms(right), norms(state)) + rounding
        state, trajectory = found, step(theirs, trajectory, trajectory)
        assert (norms(state, trajectory) <= drift).all()
