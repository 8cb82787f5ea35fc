"""The report on a solve that `petsc_mpet.summary` returns and `-pc_mpet_summary` prints."""

import re

import firedrake as fd
import pytest
from clay import clay
from helpers import options

from petsc_mpet import MPETError, gallery, solver_parameters, summary


def table(text):
    """Return the summary's table of block solvers: the other columns, by the block's name."""
    rows = [re.split(r"\s{2,}", line.strip()) for line in text.splitlines() if line.endswith("MB")]
    return {name: columns for name, *columns in rows}


@pytest.mark.mpi
def test_the_option_prints_what_the_function_returns(capfd):
    solver = clay().solver(solver_parameters(pc_mpet_summary=None))
    solver.solve()
    if fd.COMM_WORLD.rank == 0:  # `summary` is not collective.
        text = summary(solver)
        assert capfd.readouterr().out == text + "\n"
        assert text == summary(solver.snes) == summary(solver.snes.ksp) == summary(solver._problem)


def test_the_summary_has_the_fields_the_blocks_and_the_errors():
    solver = clay().solver(solver_parameters())
    solver.solve()
    text = summary(solver)
    assert "displacement 0; total pressure 1; networks 2, 3" in text and "triangular" in text
    assert f"{solver.snes.ksp.its} iterations; CONVERGED_RTOL" in text

    blocks = table(text)
    assert list(blocks) == ["displacement", "networks", "total pressure"]
    name, steps, _, _, memory = blocks["displacement"]
    assert name == "Gauss-Seidel" and 1 < float(steps) < 6 and 0.05 < float(memory.split()[0]) < 50
    assert sum(int(row[3].removesuffix("%")) for row in blocks.values()) <= 100
    errors = re.findall(r"\de-\d\d", text.split("errors")[1])
    assert len(errors) == 4 and max(map(float, errors)) < 1e-6


def test_the_summary_says_what_was_rebuilt():
    problem = clay()
    solver, c = problem.solver(solver_parameters()), problem.coefficients
    for coefficient, factor, words in [
        (c.mu, 1, "built from scratch"),
        (c.mu, 1, "nothing was rebuilt"),
        (c.mu, 1.02, "all solvers were reused"),
        (c.K2, 100, "except the displacement's were chosen"),
        (c.mu, 2, "all solvers were rebuilt"),
    ]:
        coefficient.assign(factor * coefficient)
        solver.solve()
        assert words in " ".join(summary(solver).split())


PROBLEMS = {
    "sixteen networks": lambda: gallery.mpt(fd.UnitSquareMesh(8, 8), range(1, 17), 1),
    "fluxes": gallery.well,
    "a brain": lambda: gallery.brain(gallery.shell_mesh(1)),
    "a head": gallery.head,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_summary_has_at_most_25_lines(name):
    solver = PROBLEMS[name]().solver(solver_parameters())
    solver.solve()
    assert len(summary(solver).splitlines()) <= 25 and table(summary(solver))


def test_the_summary_finds_an_mpetpc_within_a_fieldsplit():
    chosen = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "fieldsplit_1_pc_type": "lu"}
    chosen |= {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}
    solver = gallery.cardiac(4).solver(chosen | {"fieldsplit_0": options()}, appctx={})
    solver.solve()
    assert "networks 0, 1" in summary(solver)


def test_a_solver_that_has_not_solved_with_mpetpc_is_refused():
    for solver in clay().solver({}), clay().solver(solver_parameters()), "a text":
        with pytest.raises(MPETError, match="has not solved with MPETPC"):
            summary(solver)
