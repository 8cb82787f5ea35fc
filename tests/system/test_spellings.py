"""The same model written in different ways, with the parameters stated and without them.

A *spelling* is one such way: an order of the fields, signs and factors on the equations, and a
choice of elements. `appctx={}` withholds the parameters, so that the PC has only the matrix and the
form.
"""

import firedrake as fd
import numpy as np
import pytest
from helpers import TWO_OPTIONS, checked_iterations, options, refused
from models import DT, Spelling, spelled
from viewing import Viewed

P1, P2 = (fd.FiniteElement("CG", "triangle", degree) for degree in (1, 2))
BUBBLE = fd.FiniteElement("B", "triangle", 3)
TWO_FIELD = ("u", "p1", "p2")
SPELLINGS = {
    "the paper's": Spelling(),
    "reordered": Spelling(order=("p1", "u", "p2", "p0"), total_sign=-1),
    "opposite total pressure": Spelling(total_sign=-1),
    "positive networks": Spelling(rows=(1, 1, -1, -1)),
    "divided by dt": Spelling(rows=(1, -1, -1 / DT, -1 / DT)),
    "negated": Spelling(rows=(-1, -1, -1, -1)),
    "every row its own": Spelling(rows=(-DT, 1e4, 1 / DT, -1)),
    "discontinuous": Spelling(total_element=("DG", 0), rows=(1, 1, -1, -1)),
    "MINI": Spelling(displacement_element=(P1 + BUBBLE,)),
    "Crouzeix-Raviart": Spelling(displacement_element=(P2 + BUBBLE,), total_element=("DG", 1)),
    "quadratic networks": Spelling(network_degree=2),
    "vector of networks": Spelling(order=("p", "p0", "u")),
    "two-field": Spelling(order=TWO_FIELD),
    "two-field, positive": Spelling(order=TWO_FIELD, rows=(1, 0, -1 / DT, -1 / DT)),
    "two-field, by parts": Spelling(order=("p", "u"), by_parts=True),
    "named": Spelling(named=True),
}


@pytest.mark.sweep(
    "the paper's", "opposite total pressure", "divided by dt", "negated", "every row its own"
)
@pytest.mark.mpi("every row its own", "reordered", "discontinuous", "MINI", "vector of networks")
@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(name):
    problem = spelled(SPELLINGS[name])
    stated, found = problem.solver(options()), problem.solver(options(), appctx={})
    count = checked_iterations(problem, stated)
    assert count <= 45
    assert checked_iterations(problem, found) <= 1.2 * count
    assert Viewed(stated).networks == Viewed(found).networks == "congruence"


@pytest.mark.sweep("every row its own")
@pytest.mark.parametrize("name", ["the paper's", "every row its own", "two-field, positive"])
def test_pc_type_and_pc_python_type_are_enough(name):
    problem = spelled(SPELLINGS[name])
    assert checked_iterations(problem, problem.solver(TWO_OPTIONS, appctx={})) <= 30


def test_off_diagonal_storage_and_a_sink():
    problem = spelled(Spelling(shared_storage=1e-2, sink=30))
    solver = problem.solver(options(), appctx={})
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).networks == "congruence"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["divided by dt", "discontinuous"])
@pytest.mark.parametrize("lmbda", [30, np.inf])
def test_extreme_lambda_in_other_spellings(name, lmbda):
    assert checked_iterations(spelled(SPELLINGS[name], lmbda=lmbda)) <= 45


def test_a_network_that_does_not_load_the_solid():
    assert checked_iterations(spelled(Spelling(order=TWO_FIELD), alpha=[0.8, 0])) <= 45


@pytest.mark.slow
@pytest.mark.parametrize("order", [("p1", "p2", "u"), ("p0", "p1", "u", "p2")])
def test_fields_are_told_apart_in_one_dimension(order):
    problem = spelled(Spelling(order=order), fd.UnitIntervalMesh(40))
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).fields("displacement") == [2]


@pytest.mark.slow
def test_fields_by_option():
    problem = spelled(SPELLINGS["reordered"])
    named = {"displacement_field": 1, "total_pressure_field": 3, "network_fields": "0,2"}
    solver = problem.solver(options(pc_mpet=named))
    assert checked_iterations(problem, solver) <= 45
    roles = "displacement", "total pressure", "networks"
    assert list(map(Viewed(solver).fields, roles)) == [[1], [3], [0, 2]]


@pytest.mark.mpi
def test_minres_is_refused_where_the_spelling_is_not_symmetric():
    with refused("not symmetric", "gmres"):
        spelled(SPELLINGS["positive networks"]).solver(options("minres")).solve()
