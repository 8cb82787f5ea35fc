"""The warning that is given when the stated parameters contradict the operator."""

import warnings

import firedrake as fd
import pytest
from helpers import checked_iterations, options, refused
from models import DT, VALUES, Spelling, spelled

from petsc_mpet import MPETWarning, Parameters, gallery


@pytest.fixture(scope="module")
def problem():
    return spelled(mesh=fd.UnitSquareMesh(8, 8))


def warnings_for(problem, values):
    """Solve twice with these stated parameters, and return the text of each MPETWarning."""
    solver = problem.solver(options(), appctx={"mpet": Parameters(**values)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MPETWarning)
        assert checked_iterations(problem, solver) <= 30
        solver.solve()
    return [str(x.message) for x in caught if x.category is MPETWarning]


MISTAKES = [
    ({"dt": None}, "pc_mpet_dt, which is unset, seems to be 0.02"),
    ({"dt": 2 * DT}, "pc_mpet_dt seems to be 0.02"),
    ({"conductivity": [1e3, 1]}, "1e-06 times the stated pc_mpet_conductivity"),
    ({"exchange": 5e3}, "pc_mpet_exchange"),
    ({"exchange": None}, "pc_mpet_exchange"),
    ({"storage": [1e-2, 0]}, "pc_mpet_storage"),
    ({"mu": 0.3, "lmbda": 2}, "pc_mpet_mu and pc_mpet_lambda"),
    ({"mu": None, "lmbda": None, "youngs_modulus": 0.86, "poisson_ratio": 0.435}, "youngs_modulus"),
    ({"alpha": 0.05}, "pc_mpet_alpha"),
]


@pytest.mark.parametrize(("mistake", "words"), MISTAKES, ids=str)
@pytest.mark.parametrize(
    "spelling",
    [Spelling(), Spelling(rows=(1, -1, -1 / DT, -1 / DT)), Spelling(order=("u", "p1", "p2"))],
    ids=["symmetric", "divided by dt", "two-field"],
)
def test_a_contradiction_gets_one_warning_that_names_it(spelling, mistake, words):
    (message,) = warnings_for(spelled(spelling, fd.UnitSquareMesh(8, 8)), VALUES | mistake)
    assert words in message


def test_rounded_values_get_no_warning(problem):
    assert warnings_for(problem, VALUES | {"mu": 301, "lmbda": 1990, "exchange": 5.02}) == []


def test_a_forgotten_dt_is_noticed_beside_a_robin_term():
    problem = spelled(mesh=fd.UnitSquareMesh(8, 8))
    problem.a -= fd.TrialFunctions(problem.space)[3] * fd.TestFunctions(problem.space)[3] * fd.ds
    problem.bcs.pop()
    (message,) = warnings_for(problem, VALUES | {"dt": None})
    assert "pc_mpet_dt" in message


@pytest.mark.slow
@pytest.mark.mpi
def test_a_warning_that_is_an_error_reaches_every_rank():
    problem = gallery.cardiac(4)
    with refused("pc_mpet_exchange"):
        problem.solver(options("cg", pc_mpet_exchange="20,0,50")).solve()
