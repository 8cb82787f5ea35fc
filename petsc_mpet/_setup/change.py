"""Measuring how a problem differs from its set-up. Every result is the same on all ranks.

Two measurements show how far an operator has drifted from the one that a solver was built for.

The *row factor* compares the entries themselves, so no local or gradual change escapes it.

The *response* tells what the change does to the iteration. With Δ the operator's change, the
preconditioned operator changes by BΔ. The fingerprints give Δx for a probe x of size one, with
smooth and rough parts, so one application of B gives max |BΔx|. That also finds a term which is
lost among the entries but alone holds some smooth mode, as a weak exchange holds a sealed network.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._diagnosis import check_finite
from .._model import Model
from .._petsc import Scope, allreduce, any_rank, is_readable, mpi, null_space_checksums
from .._policy import Change, Drift
from .._system import Fingerprint, Observation, PresentMatrix
from .set_up import Baseline, Request, SetUp


@dataclass(frozen=True)
class Survey:
    """A `Change`, with the readings that led to it and that a rebuild can use."""

    change: Change
    seen: Observation
    model: Model
    null_spaces: tuple


def survey(set_up: SetUp, request: Request, scope: Scope) -> Survey:
    """Compare the request with the set-up, which stays as it is."""
    pc, method, latest = request.pc, set_up.method, set_up.latest
    has_other_fields = not set_up.front_end.follows(pc)
    seen = method.observe(pc, set_up.solvers.probe, scope)
    null_spaces = null_space_checksums(pc.getOperators()[0])
    if any_rank(mpi(pc), has_other_fields or request.config.for_set_up != set_up.config.for_set_up):
        return Survey(Change(configuration=True), seen, latest.model, null_spaces)

    is_read_again = request.config is not set_up.config
    model = request.model(set_up.front_end) if is_read_again else latest.model
    form = method.form_for(request.ksp_type) != set_up.form
    null_space, is_new = null_spaces != latest.null_spaces, seen.version != latest.version
    if is_new:
        if request.is_locked and not (form or null_space):
            return Survey(Change(is_locked=True), seen, model, null_spaces)
        check_finite(seen)

    has_changed = is_new and not _has_same_entries(seen, latest.fingerprint, latest.diagonal)
    solid, fluid = (
        _drifts(seen, set_up) if has_changed else (latest.solid_drift, latest.fluid_drift)
    )
    distance = allreduce(mpi(pc), model.distance(set_up.fluid_baseline.model), MPI.MAX)
    change = Change(False, form, null_space, False, has_changed, distance, solid, fluid)
    return Survey(change, seen, model, null_spaces)


def softening(set_up: SetUp, operator: PETSc.Mat, is_the_pcs: bool) -> float | None:
    """Return the largest factor by which this operator is softer than the solvers take it to be.

    The preconditioned residual may understate an error by that factor. A matrix that `is_the_pcs`
    has been reassembled while the PC was lagged. Any other comes from another form, in which whole
    terms may be missing, so only its diagonal is compared. Return None if there is none to read.
    """
    baselines = set_up.solid_baseline, set_up.fluid_baseline
    has_same_rows = len(baselines[1].magnitudes.diagonal) == operator.getLocalSize()[0]
    if not is_readable(operator) or any_rank(mpi(operator), not has_same_rows):
        return None
    present, factor = PresentMatrix.of(operator, set_up.method.condensation.labels), 1.0
    for old in (baseline.magnitudes for baseline in baselines):
        compared = is_the_pcs | (present.magnitudes.diagonal > 0)
        factor = max(factor, *present.diagonal_ratios(old.diagonal * compared)[0])
        if is_the_pcs:
            factor = max(factor, present.collapses(old).max())
    return min(factor, 1 / np.finfo(float).eps)


def _has_same_entries(seen: Observation, other: Fingerprint, diagonal: NDArray) -> bool:
    ours = seen.fingerprint
    return ours.same_solid(other, diagonal) and ours.same_fluid(other, diagonal, seen.labels)


def _drifts(seen: Observation, set_up: SetUp) -> tuple[Drift, Drift]:
    """Return the drift of the displacement's block, and that of all other blocks."""
    of_solid, of_fluid, new = set_up.solid_baseline, set_up.fluid_baseline, seen.fingerprint
    solid, fluid, factors = Drift(), Drift(), _row_factors(seen, of_fluid)
    conditions = seen.diagonal * seen.fixed

    if not new.same_solid(of_solid.fingerprint, seen.diagonal):
        factor = (factors if of_solid is of_fluid else _row_factors(seen, of_solid))[0, 0]
        if any_rank(new.comm, (seen.fixed != (of_solid.conditions != 0)) & new.solid):
            factor = np.inf
        change = (new.of_solid - of_solid.fingerprint.of_solid) * new.solid
        solid = Drift(_response(new, set_up, change, new.solid), factor)

    if not _has_same_entries(seen, of_fluid.fingerprint, seen.diagonal):
        factor = np.inf if any_rank(new.comm, conditions != of_fluid.conditions) else factors.max()
        change = new.of_fluid - of_fluid.fingerprint.of_fluid
        response = _response(new, set_up, change, ~new.solid)
        fluid = Drift(max(response, _change_of_dilation(new, set_up)), factor)
    return solid, fluid


def _row_factors(seen: Observation, baseline: Baseline) -> NDArray:
    """Return the factor for each block between two fields, since the build or since the choice."""
    since_choice = np.maximum(*seen.entries.diagonal_ratios(baseline.diagonal_at_choice))
    return np.maximum(seen.entries.factors_since(baseline.magnitudes), np.diag(since_choice))


def _response(new: Fingerprint, set_up: SetUp, change: NDArray, rows: NDArray) -> float:
    relative = np.abs(set_up.solvers.operator(change)) / np.where(new.sizes, new.sizes, 1)
    largest = np.nan_to_num(relative[rows].max(initial=0), nan=np.inf)
    return allreduce(new.comm, largest, MPI.MAX)


def _change_of_dilation(new: Fingerprint, set_up: SetUp) -> float:
    """Return the relative change of the block in the fluid's rows and the solid's columns."""
    layout, old = set_up.solvers.layout, set_up.fluid_baseline.fingerprint
    weights = ~new.solid * layout.factors / np.sqrt(layout.stiffness)[layout.labels]
    sides = weights * (new.of_solid - old.of_solid), weights * old.of_solid
    change, size = np.sqrt(allreduce(new.comm, [x @ x for x in sides]))
    return change / size if size else np.inf if change else 0
