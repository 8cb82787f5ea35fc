"""The decision of what to rebuild, as a table of cases. These tests need no PETSc."""

import subprocess
import sys
from math import inf

import pytest

from petsc_mpet._policy import Change, Drift, History, Rebuild, decide

# Drifts: within both limits, with a large response, and with a large change in a few rows.
SLIGHT, FAR, LOCAL = Drift(0.1, 1.2), Drift(0.3, 1.4), Drift(1e-3, 1e6)
STEADY = History(first=20, fresh=20, kept=22)
SLOW_WHEN_KEPT = History(first=20, fresh=20, kept=25)
SLOW_WHEN_FRESH = History(first=20, fresh=31)
NEEDS_FALLBACK = History(first=70, fresh=70, needs_fallback=True)

TABLE = {
    "nothing": (Change(), STEADY, Rebuild.NOTHING),
    "before any solve": (Change(), History(), Rebuild.NOTHING),
    "the same operator again": (Change(solid=SLIGHT, fluid=SLIGHT), STEADY, Rebuild.NOTHING),
    "a Newton step": (
        Change(operator=True, solid=SLIGHT, fluid=SLIGHT),
        STEADY,
        Rebuild.OPERATOR_COPY,
    ),
    "another time step": (Change(operator=True, fluid=FAR), STEADY, Rebuild.FLUID_SOLVERS),
    "a few sealed cells": (Change(operator=True, fluid=LOCAL), STEADY, Rebuild.FLUID_CHOICES),
    "other Dirichlet rows for a pressure": (
        Change(operator=True, fluid=Drift(0, inf)),
        STEADY,
        Rebuild.FLUID_CHOICES,
    ),
    "another modulus": (Change(operator=True, solid=FAR), STEADY, Rebuild.ALL_SOLVERS),
    "an excavation": (Change(operator=True, solid=LOCAL), STEADY, Rebuild.ALL_CHOICES),
    "another modulus and sealed cells": (
        Change(operator=True, solid=FAR, fluid=LOCAL),
        STEADY,
        Rebuild.ALL_CHOICES,
    ),
    "a null space": (Change(null_space=True), STEADY, Rebuild.FLUID_SOLVERS),
    "MINRES after GMRES": (Change(form=True), STEADY, Rebuild.FLUID_CHOICES),
    "an inner option": (Change(configuration=True), STEADY, Rebuild.METHOD),
    "an option after a slow solve": (Change(configuration=True), NEEDS_FALLBACK, Rebuild.METHOD),
    "a parameter alone": (Change(parameters=0.01), STEADY, Rebuild.FLUID_SOLVERS),
    "a parameter that changes with the operator": (
        Change(operator=True, parameters=0.1, fluid=SLIGHT),
        STEADY,
        Rebuild.OPERATOR_COPY,
    ),
    "a parameter that changes more than the operator": (
        Change(operator=True, parameters=0.3, fluid=SLIGHT),
        STEADY,
        Rebuild.FLUID_SOLVERS,
    ),
    "slow with kept fluid solvers": (Change(fluid=SLIGHT), SLOW_WHEN_KEPT, Rebuild.FLUID_SOLVERS),
    "slow with a kept solid solver": (Change(solid=SLIGHT), SLOW_WHEN_KEPT, Rebuild.ALL_SOLVERS),
    "slow with fresh solvers": (Change(), SLOW_WHEN_FRESH, Rebuild.NOTHING),
    "slow with fresh solvers, then another time step": (
        Change(operator=True, fluid=FAR),
        SLOW_WHEN_FRESH,
        Rebuild.FLUID_CHOICES,
    ),
    "slow with fresh solvers, then another modulus": (
        Change(operator=True, solid=FAR),
        SLOW_WHEN_FRESH,
        Rebuild.ALL_CHOICES,
    ),
    "too slow for the method": (Change(), NEEDS_FALLBACK, Rebuild.FALLBACK),
    "a lagged PC": (Change(is_lagged=True), SLOW_WHEN_KEPT, Rebuild.NOTHING),
    "a lagged PC that is too slow": (Change(is_lagged=True), NEEDS_FALLBACK, Rebuild.NOTHING),
}


@pytest.mark.parametrize(("change", "history", "expected"), TABLE.values(), ids=TABLE)
def test_each_case_gets_its_rebuild(change, history, expected):
    assert decide(change, history) is expected


@pytest.mark.parametrize("drift", [Change(fluid=SLIGHT), Change(solid=SLIGHT)])
def test_a_failure_with_kept_solvers_rebuilds_them_once(drift):
    failed = STEADY.after_solve(3, solvers_were_kept=True, has_failed=True)
    rebuild = decide(drift, failed)
    assert rebuild >= Rebuild.FLUID_SOLVERS
    again = failed.after(rebuild).after_solve(3, solvers_were_kept=False, has_failed=True)
    assert decide(Change(), again) is Rebuild.NOTHING


def test_the_counts_last_as_long_as_the_choices():
    assert SLOW_WHEN_KEPT.after(Rebuild.OPERATOR_COPY) == SLOW_WHEN_KEPT
    assert SLOW_WHEN_KEPT.after(Rebuild.ALL_SOLVERS) == History(first=20, fresh=20)
    assert (
        SLOW_WHEN_KEPT.after(Rebuild.FLUID_CHOICES)
        == NEEDS_FALLBACK.after(Rebuild.FALLBACK)
        == History()
    )


def test_new_choices_for_the_fluid_do_not_make_a_kept_solid_look_slow():
    history = STEADY.after(Rebuild.FLUID_CHOICES)
    assert history.abort_count == inf
    history = history.after_solve(30, solvers_were_kept=True, has_failed=False)
    assert history.abort_count == 60 and decide(Change(solid=SLIGHT), history) is Rebuild.NOTHING


def test_the_policy_imports_neither_petsc_nor_mpi():
    program = "import sys, petsc_mpet._policy; assert not {'petsc4py', 'mpi4py'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
