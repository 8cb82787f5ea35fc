"""Reservoirs and aquifers: flat cells, dipping layers, anisotropy and jumps in permeability."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from helpers import checked_iterations, options
from models import biot
from rocks import CELLS, Rock
from viewing import Viewed

rock = cache(Rock)
FLUXES = {
    "RT on triangles": ("triangles", ("RT", 1)),
    "BDM on triangles": ("triangles", ("BDM", 1)),
    "RT on quadrilaterals": ("quadrilaterals", ("RTCF", 1)),
    "RT on tetrahedra": ("tetrahedra", ("RT", 1)),
    "BDM on tetrahedra": ("tetrahedra", ("BDM", 1)),
}


def drawn(seed):
    """Return random arguments for `Rock.reshape`, which set the geometry and the coefficients."""
    rng = np.random.default_rng(seed)
    aspect = 10 ** rng.uniform(0, 3.5)
    return {
        "aspect": aspect,
        # With the flattest cells, a steeper dip exceeds double precision, for MUMPS as well.
        "dip": rng.integers(2) * rng.uniform(0, min(30, 5000 / aspect)),
        "anisotropy": 10 ** rng.uniform(0, 3),
        "decades": rng.uniform(0, 1.5),
        "grading": rng.choice([1, 2]),
        "dt": 10 ** rng.uniform(2, 10),
        "seed": seed,
    }


@pytest.mark.sweep("triangles-0", "triangles-1")
@pytest.mark.mpi("triangles-1", "quadrilaterals-1", "tetrahedra-1", "prisms-1", "bricks-1")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("cells", CELLS)
def test_nodal_pressures(cells, seed):
    assert checked_iterations(rock(cells, 8).reshape(**drawn(seed))) <= 45


@pytest.mark.slow
@pytest.mark.mpi("RT on triangles-1", "BDM on tetrahedra-1")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", FLUXES)
def test_fluxes(name, seed):
    cells, flux = FLUXES[name]
    assert checked_iterations(rock(cells, 5, flux).reshape(**drawn(100 + seed))) <= 45


@pytest.mark.slow
@pytest.mark.mpi("RT on triangles-30")
@pytest.mark.parametrize("angle", [0, 30])
@pytest.mark.parametrize("name", FLUXES)
def test_iterations_with_fluxes_stay_low_for_any_anisotropy(name, angle):
    cells, flux = FLUXES[name]
    for anisotropy in 1, 10, 100, 1000:
        problem = rock(cells, 5, flux).reshape(anisotropy=anisotropy, angle=angle)
        assert checked_iterations(problem) <= 45


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("cells", ["quadrilaterals", "prisms", "bricks"])
def test_boomeramg_is_enough_for_flat_cells_under_refinement(cells):
    for n in 8, 24:
        problem = Rock(cells, n, solid=False).reshape(aspect=1000, decades=0.5)
        solver = problem.solver(options())
        assert checked_iterations(problem, solver) <= 25
        assert set(Viewed(solver).pcs.values()) == {"hypre"}


@pytest.mark.mpi("bjacobi")
@pytest.mark.parametrize("chosen", ["lu", "cholesky", "bjacobi", "gamg"])
def test_a_factorization_with_pivots_below_petscs_zero_pivot_threshold(chosen):
    shale = dict(mu=4e9, lmbda=4e9, storage=1e-10, K=1e-17, dt=1, weight=2e4, source=0)
    problem = biot(fd.SquareMesh(16, 16, 0.1), **shale)
    assert checked_iterations(problem, options(mpet_network_pc_type=chosen)) <= 45
