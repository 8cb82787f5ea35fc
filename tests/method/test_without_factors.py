"""The families of hard problems, solved without complete factorizations of their blocks.

`pc_mpet_max_factor_size 0` gives these small problems the solvers that a large mesh would get.
"""

import re

import firedrake as fd
import numpy as np
import pytest
from helpers import NO_FACTORS, ROOT, checked_iterations, options
from method.elasticity.test_displacement import MESHES, STIFF, fibres, moved
from method.networks.test_rock import CELLS, FLUXES, drawn, rock
from method.schur.test_directions import bedded
from method.schur.test_long_waves import CASES, channel
from models import biot, spelled

SWEEPS = {
    "graded, flat and slender meshes": lambda: (spelled(mesh=mesh()) for mesh in MESHES.values()),
    "penalties and fibres": lambda: (make() for name, make in STIFF.items() if "two" not in name),
    "two fields, λ/μ from 20 to 5000": lambda: (x() for name, x in STIFF.items() if "two" in name),
    "thin solids and inertia": lambda: (make() for make in CASES.values()),
    "bedding 3 to 100 times stiffer": lambda: (
        bedded(32)(ratio, angle) for ratio in (3, 10, 30, 100) for angle in (0, 30, 90)
    ),
    "reservoirs": lambda: (rock(x, 8).reshape(**drawn(k)) for x in CELLS for k in range(8)),
    "reservoirs with fluxes": lambda: (
        rock(x, 5, flux).reshape(**drawn(100 + k)) for x, flux in FLUXES.values() for k in range(8)
    ),
}


def square(n):
    return fd.UnitSquareMesh(n, n)


# One or two problems from each family. Each entry has a function of the number of cells along a
# side, that number as used in `SWEEPS`, and the number that gives ten times the unknowns.
SAMPLES = {
    "graded": (lambda n: spelled(mesh=moved(square(n), lambda points: points**3)), 24, 76),
    "fibres": (lambda n: fibres(square(n), 1e6), 24, 76),
    "two fields": (lambda n: biot(square(n), lmbda=5000, K=1e-6), 16, 51),
    "channel": (lambda n: channel(n, total=True, lmbda=1e5, storage=1), 4, 13),
    "bedding": (lambda n: bedded(n)(30, 30), 32, 101),
    "bricks": (lambda n: rock("bricks", n).reshape(**drawn(4)), 8, 18),
    "triangles": (lambda n: rock("triangles", n).reshape(**drawn(4)), 8, 25),
    "RT": (lambda n: rock("tetrahedra", n, ("RT", 1)).reshape(**drawn(100)), 5, 11),
    "BDM": (lambda n: rock("triangles", n, ("BDM", 1)).reshape(**drawn(100)), 5, 16),
}

# On flat cells, a multigrid cycle may be too slow in the set-up's trial although the solve is fast.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Multigrid is slow")]


def without_factors(problem):
    return checked_iterations(problem, options() | NO_FACTORS)


def stated_counts(name):
    """Return the numbers in a family's row of the manual's table."""
    manual = (ROOT / "docs/explanation/method.md").read_text()
    row = re.search(rf"^\| {name} \|(.*)", manual, re.MULTILINE)
    return [int(x) for x in re.findall(r"\d+", row[1])]


@pytest.mark.parametrize("name", SWEEPS)
def test_the_manual_has_the_counts_with_and_without_factors(name):
    usual, large = np.transpose(
        [(checked_iterations(x), without_factors(x)) for x in SWEEPS[name]()]
    )
    found = np.median(usual), usual.max(), np.median(large), large.max()
    print(name, len(usual), *found, sep=" | ")
    cases, *stated = stated_counts(name)
    assert len(usual) == cases and found == pytest.approx(stated[:4], rel=0.2)
    assert large.max() <= 45


@pytest.mark.parametrize("name", SAMPLES)
def test_ten_times_the_unknowns(name):
    make, *sizes = SAMPLES[name]
    small, large = (without_factors(make(n)) for n in sizes)
    assert large <= 1.5 * small


def test_the_manual_has_the_growth_of_the_count_with_stiff_bedding():
    manual = " ".join((ROOT / "docs/explanation/method.md").read_text().split())
    stated = [int(x) for pair in re.findall(r"grows from (\d+) to (\d+)", manual) for x in pair]
    exact = {"mpet_displacement_pc_type": "cholesky", "mpet_network_pc_type": "lu"}
    problems = [bedded(n)(100, 30) for n in (32, 101)]
    found = [
        checked_iterations(x, options() | how) for how in (NO_FACTORS, exact) for x in problems
    ]
    assert found == pytest.approx(stated, rel=0.2)


@pytest.mark.three_ranks
@pytest.mark.skipif(fd.COMM_WORLD.size != 3, reason="The manual's last column is for three ranks.")
@pytest.mark.parametrize("name", SWEEPS)
def test_the_manual_bounds_the_counts_on_three_ranks(name):
    most = max(map(without_factors, SWEEPS[name]()))
    fd.PETSc.Sys.Print(name, most, sep=" | ")
    assert most <= 1.2 * stated_counts(name)[-1]
