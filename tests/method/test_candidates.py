"""A solver that is added to a block's list in `CANDIDATES` is built and used, as the manual says.

The set-up tries each block's *candidate* solvers in turn, and keeps the first that converges within
the candidate's limit of GMRES iterations.
"""

import re
from math import inf

import firedrake as fd
import pytest
from helpers import ROOT, checked_iterations
from method.networks.test_rock import FLUXES, drawn, rock
from models import biot
from viewing import Viewed

from petsc_mpet import MPETWarning, solver_parameters, summary
from petsc_mpet._method import CANDIDATES
from petsc_mpet._report import OutOfMemory
from petsc_mpet._solvers import LU, Candidate, by_options


@pytest.fixture(autouse=True)
def _restored_candidates():
    before = {block: list(rows) for block, rows in CANDIDATES.items()}
    yield
    for block, rows in before.items():
        CANDIDATES[block][:] = rows


def layer():
    """Return a thin clamped layer, whose Schur complement needs the term for long waves."""
    problem = biot(fd.RectangleMesh(40, 4, 40, 1), storage=0, K=1e-6)
    problem.bcs[0] = fd.DirichletBC(problem.space.sub(0), 0, (3, 4))
    return problem


def with_fluxes():
    cells, flux = next(iter(FLUXES.values()))
    return rock(cells, 4, flux).reshape(**drawn(100))


# For each block, a problem that has the block, and the options prefix of the block's KSP.
BLOCKS = {
    "displacement": (lambda: biot(total=True), "displacement"),
    "degree-1 level": (biot, "displacement_coarse"),
    "networks": (biot, "network_0"),
    "fluxes": (with_fluxes, "flux"),
    "long waves": (layer, "long_waves"),
}


@pytest.mark.sweep("displacement", "degree-1 level", "networks", "long waves")
@pytest.mark.parametrize("block", BLOCKS)
def test_a_candidate_that_petsc_options_describe_is_used(block):
    CANDIDATES[block].insert(0, Candidate("ours", 3, by_options(LU)))
    make, prefix = BLOCKS[block]
    problem = make()
    assert checked_iterations(problem, solver := problem.solver(solver_parameters())) <= 45
    assert Viewed(solver).pcs[prefix] == "lu"


def test_the_manuals_example_of_a_candidate():
    recipe = (
        (ROOT / "docs/explanation/architecture.md").read_text().split("### Inside the package")[1]
    )
    exec(re.search(r"```python\n(.*?)```", recipe, re.DOTALL)[1], {})
    problem = biot(total=True)
    assert checked_iterations(problem, solver := problem.solver(solver_parameters())) <= 30
    assert re.search(r"displacement +LU", summary(solver))


def test_a_candidate_that_runs_out_of_memory_is_skipped():
    def fail(block, solvers):
        raise OutOfMemory("in this test")

    rows = CANDIDATES["displacement"]
    rows[:] = rows[0]._replace(limit=0), Candidate("factor", inf, fail)
    problem = biot(total=True)
    solver = problem.solver(solver_parameters())
    with pytest.warns(MPETWarning, match="Multigrid is slow"):
        assert checked_iterations(problem, solver) <= 30
    assert "no factor. Out of memory" in summary(solver)
