"""The physical parameters can be stated as options, as text or in Python, with the same result."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import checked_iterations, iterations, options
from models import DT, VALUES, spelled
from viewing import Viewed, view

from petsc_mpet import Parameters, gallery, solver_parameters
from petsc_mpet._model import Model

STATED = {"pc_mpet_" + name.replace("lmbda", "lambda"): value for name, value in VALUES.items()}


def read(networks=2, base=None, **stated):
    return Model.read(stated, base, networks)


@pytest.mark.parametrize(
    "text",
    [
        "1e-6,2.5",
        " 1e-6 , 2.5 ",
        "1E-6 2.5",
        "[1d-6, 2.5]",
        "(1D-06,2.5,)",
        "1e-6,2.5,",
        "1e-6;2.5\r",
        "'1e-6,+2.50'",
        "{1.e\N{MINUS SIGN}6,\N{NO-BREAK SPACE}2.5}",
        [1e-6, "2.5"],
        np.array([1e-6, 2.5]),
        [fd.Constant(1e-6), 5 * fd.Constant(0.5)],
        fd.Constant([1e-6, 2.5]),
    ],
    ids=repr,
)
def test_values_as_people_type_them(text):
    assert read(conductivity=text).conductivity.tolist() == [1e-6, 2.5]


@pytest.mark.parametrize("text", ["1,2,3", "0,1,2,1,0,3,2,3,0", "[[0,1,2], [1,0,3], [2,3,0]]"])
def test_exchange_as_a_triangle_or_a_table(text):
    assert read(3, exchange=text).exchange.tolist() == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]


def test_thirty_six_values_are_a_table_for_six_and_a_triangle_for_nine():
    table = 1 - np.eye(6)
    assert (read(6, exchange=table).exchange == table).all()
    assert read(9, exchange=np.arange(36)).exchange[7, 8] == 35


def test_young_and_poisson():
    model = read(youngs_modulus=3e4, poisson_ratio=0.45)
    assert (model.mu, model.lmbda) == pytest.approx((10344.8276, 93103.448))
    assert read(youngs_modulus=3, poisson_ratio=0.5).lmbda == read(lmbda="Inf").lmbda == np.inf


def test_options_win_over_the_appctx():
    base = Parameters(youngs_modulus=2.5, poisson_ratio=0.25, dt=3, storage=4)
    model = read(base=base, mu=7, dt=5)
    assert (model.mu, model.lmbda, model.dt, model.storage[1]) == (7, 1, 5, 4)
    assert read(base=base, youngs_modulus=5).mu == 2
    assert read(base=Parameters(mu=9, lmbda=9), youngs_modulus=5, poisson_ratio=0.25).mu == 2


@pytest.fixture(scope="module")
def problem():
    return spelled(mesh=fd.UnitSquareMesh(8, 8))


def test_every_way_of_stating_gives_the_same_pc(problem):
    as_text = {name: ", ".join(map(str, np.ravel(value))) for name, value in STATED.items()}
    solvers = [
        problem.solver(options()),
        problem.solver(options(**STATED), appctx={}),
        problem.solver(options(**as_text, pc_mpet_type="TRIANGULAR"), appctx={}),
        problem.solver(solver_parameters(**vars(problem.parameters)), appctx={}),
    ]
    assert len({iterations(solver) for solver in solvers}) == 1
    reports = {view(x).split("type: triangular")[1].split("KSP Object")[0] for x in solvers}
    assert len(reports) == 1 and "P, from the parameters" in reports.pop()


@pytest.mark.slow
def test_values_longer_than_petsc4py_reads():
    table = np.random.default_rng(0).random((8, 8))
    table = (table + table.T) * (1 - np.eye(8))
    text = ", ".join(map(str, table.ravel()))
    problem = gallery.mpt(fd.UnitSquareMesh(8, 8), np.ones(8), table)
    solver = problem.solver(options("cg", pc_mpet_conductivity=1, pc_mpet_exchange=text), appctx={})
    assert len(text) > 1023 and iterations(solver) <= 12
    assert f"{table[6, 7]:g}\n" in view(solver) and Viewed(solver).source_of_p == "parameters"


@pytest.mark.mpi
def test_an_options_file_with_windows_line_ends(problem, tmp_path):
    # Each rank writes its own copy, so that none has to wait for another.
    path = tmp_path / f"options{fd.COMM_WORLD.rank}"
    stated = options(**{name: ",".join(map(str, np.ravel(x))) for name, x in STATED.items()})
    path.write_bytes("".join(f"-win_{k} {v}\r\n" for k, v in stated.items()).encode())
    PETSc.Options().insertString(f"-options_file {path}")
    solver = problem.solver({"pc_type": "none"}, options_prefix="win", appctx={})
    try:
        assert checked_iterations(problem, solver) <= 30
        assert Viewed(solver).parameter("dt") == DT
    finally:
        for name in stated:
            del PETSc.Options()[f"win_{name}"]


@pytest.mark.parametrize("stated", [{"mu": 300}, {"alpha": [0.6, 0.3], "dt": DT}])
def test_a_partial_set_is_completed_from_the_operator(problem, stated):
    solver = problem.solver(options(), appctx={"mpet": Parameters(**stated)})
    assert checked_iterations(problem, solver) <= 30
    assert Viewed(solver).source_of_p == "operator"
