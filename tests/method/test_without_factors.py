"""The hard sweeps again, with the solvers that a large mesh would get."""

import re
from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from helpers import NO_FACTORS, ROOT, checked_iterations, options
from method.elasticity.test_displacement import MESHES, STIFF
from method.networks.test_rock import CELLS, FLUXES, drawn, rock
from method.schur.test_directions import bedded
from method.schur.test_long_waves import CASES
from models import spelled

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


def count_unless_it_fails(problem):
    """A solve that converges is held to the promise."""
    with suppress(fd.ConvergenceError):
        return checked_iterations(problem, options(ksp_max_it=2000) | NO_FACTORS)
    return np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Multigrid is slow", "ignore:MPETPC has not converged")
@pytest.mark.parametrize("name", SWEEPS)
def test_the_manual_has_both_counts(name):
    usual, large = np.transpose(
        [(checked_iterations(x), count_unless_it_fails(x)) for x in SWEEPS[name]()]
    )
    row = re.search(rf"^\| {name} \|(.*)", (ROOT / "docs/method.md").read_text(), re.MULTILINE)
    cases, median, most, median_without, failures = map(int, re.findall(r"\d+", row[1]))
    found = np.median(usual), usual.max(), np.median(large)
    assert len(usual) == cases and found == pytest.approx((median, most, median_without), rel=0.2)
    # Rounding decides a case that is near the limit.
    assert abs(np.isinf(large).sum() - failures) <= min(failures, 1)
