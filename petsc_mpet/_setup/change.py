"""Measuring how a problem differs from the one that the preconditioner was set up for.

`survey` returns a `Change`, from which `_policy.decide` decides what to rebuild. Every result is
the same on all ranks.

The *drift* of the matrix is measured separately for the displacement block ("solid") and for all
other blocks ("fluid"), in two ways:

- The *row factor* is the largest factor by which a diagonal entry has changed or an off-diagonal
  entry has fallen. It compares the entries themselves, so it detects local and gradual changes.
- The *response* measures the effect on the iteration. If the matrix changes by Δ, the
  preconditioned matrix changes by BΔ, where B is the preconditioner. A `Fingerprint` stores the
  matrix's product with a fixed probe vector x, which has smooth and rough parts and entries of
  order 1. The difference of two fingerprints is Δx, so one application of B gives the response max
  |BΔx|.

The response also detects a change in a term that is tiny beside the other entries, but is the only
term to act on some smooth mode. An example is weak exchange, which alone determines the mean
pressure of a network without Dirichlet conditions.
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
    """A `Change`, with the data that it was computed from, which a rebuild reuses."""

    change: Change
    observation: Observation
    """The present matrix, with its diagonal, fingerprint and entries, each read on first use."""
    model: Model
    """The physical parameters that the user has stated."""
    null_spaces: tuple
    """Checksums of the matrix's null spaces."""


def survey(set_up: SetUp, request: Request, scope: Scope) -> Survey:
    """Compare the request's matrix, fields and options with the set-up. Nothing is modified."""
    pc, method, latest = request.pc, set_up.method, set_up.latest
    has_other_fields = not set_up.front_end.follows(pc)
    observation = method.observe(pc, set_up.solvers.probe, scope)
    null_spaces = null_space_checksums(pc.getOperators()[0])
    if any_rank(mpi(pc), has_other_fields or request.config.for_set_up != set_up.config.for_set_up):
        return Survey(Change(configuration=True), observation, latest.model, null_spaces)

    has_new_config = request.config is not set_up.config
    model = request.model(set_up.front_end) if has_new_config else latest.model
    form = method.form_for(request.ksp_type) != set_up.form
    null_space, is_reassembled = (
        null_spaces != latest.null_spaces,
        observation.version != latest.version,
    )
    if is_reassembled:
        if request.is_lagged and not (form or null_space):
            return Survey(Change(is_lagged=True), observation, model, null_spaces)
        check_finite(observation)

    has_changed = is_reassembled and not _has_same_entries(
        observation, latest.fingerprint, latest.diagonal
    )
    solid, fluid = (
        _drifts(observation, set_up) if has_changed else (latest.solid_drift, latest.fluid_drift)
    )
    distance = allreduce(mpi(pc), model.distance(set_up.fluid_baseline.model), MPI.MAX)
    change = Change(False, form, null_space, False, has_changed, distance, solid, fluid)
    return Survey(change, observation, model, null_spaces)


def softening_factor(set_up: SetUp, operator: PETSc.Mat, is_pc_matrix: bool) -> float | None:
    """Return the largest factor by which an entry of `operator` has fallen since the set-up.

    The comparison is with the matrix that the solvers were built for. The preconditioned residual
    may underestimate the error by this factor, so the convergence test has to allow for it.

    If `is_pc_matrix`, `operator` is the PC's own matrix, reassembled while a rebuild was forbidden
    (by `ksp_reuse_preconditioner` or a SNES's lagging), and all entries are compared. Otherwise it
    comes from another form, which may lack whole terms, so only its nonzero diagonal entries are
    compared. The result is None if the entries cannot be read, or if the two matrices differ in
    their number of rows on some rank.
    """
    baselines = set_up.solid_baseline, set_up.fluid_baseline
    has_same_rows = len(baselines[1].magnitudes.diagonal) == operator.getLocalSize()[0]
    if not is_readable(operator) or any_rank(mpi(operator), not has_same_rows):
        return None
    present, factor = PresentMatrix.of(operator, set_up.method.condensation.labels), 1.0
    for old in (baseline.magnitudes for baseline in baselines):
        compared = is_pc_matrix | (present.magnitudes.diagonal > 0)
        factor = max(factor, *present.diagonal_ratios(old.diagonal * compared)[0])
        if is_pc_matrix:
            factor = max(factor, present.collapses(old).max())
    return min(factor, 1 / np.finfo(float).eps)


def _has_same_entries(observation: Observation, other: Fingerprint, diagonal: NDArray) -> bool:
    """Return whether the observed matrix has the fingerprint `other`, to within rounding."""
    fingerprint = observation.fingerprint
    return fingerprint.same_solid(other, diagonal) and fingerprint.same_fluid(
        other, diagonal, observation.labels
    )


def _drifts(observation: Observation, set_up: SetUp) -> tuple[Drift, Drift]:
    """Return the drift of the displacement block, and the drift of all other blocks.

    Each is measured from a `Baseline`: the record of the matrix that its solvers were built for. A
    fingerprint's `of_solid` is the matrix times the probe's displacement, and its `of_fluid` is the
    matrix times the probe's other fields.
    """
    of_solid, of_fluid, new = set_up.solid_baseline, set_up.fluid_baseline, observation.fingerprint
    solid, fluid, factors = Drift(), Drift(), _row_factors(observation, of_fluid)
    dirichlet_diagonal = observation.diagonal * observation.fixed

    if not new.same_solid(of_solid.fingerprint, observation.diagonal):
        factor = (factors if of_solid is of_fluid else _row_factors(observation, of_solid))[0, 0]
        if any_rank(
            new.comm, (observation.fixed != (of_solid.dirichlet_diagonal != 0)) & new.solid
        ):
            factor = np.inf
        change = (new.of_solid - of_solid.fingerprint.of_solid) * new.solid
        solid = Drift(_response(new, set_up, change, new.solid), factor)

    if not _has_same_entries(observation, of_fluid.fingerprint, observation.diagonal):
        factor = (
            np.inf
            if any_rank(new.comm, dirichlet_diagonal != of_fluid.dirichlet_diagonal)
            else factors.max()
        )
        change = new.of_fluid - of_fluid.fingerprint.of_fluid
        response = _response(new, set_up, change, ~new.solid)
        fluid = Drift(max(response, _change_of_divergence_block(new, set_up)), factor)
    return solid, fluid


def _row_factors(observation: Observation, baseline: Baseline) -> NDArray:
    """Return the row factor of each block of the matrix, as a table with a row for each field.

    All entries are compared with the matrix that the solvers were built for. The diagonal is also
    compared with the matrix for which the kinds of solver were chosen, which may be older.
    """
    since_choice = np.maximum(*observation.entries.diagonal_ratios(baseline.diagonal_at_choice))
    return np.maximum(observation.entries.factors_since(baseline.magnitudes), np.diag(since_choice))


def _response(new: Fingerprint, set_up: SetUp, change: NDArray, rows: NDArray) -> float:
    """Return max |BΔx| over `rows`, relative to the size of the probe x. `change` is Δx."""
    relative = np.abs(set_up.solvers.operator(change)) / np.where(new.sizes, new.sizes, 1)
    largest = np.nan_to_num(relative[rows].max(initial=0), nan=np.inf)
    return allreduce(new.comm, largest, MPI.MAX)


def _change_of_divergence_block(new: Fingerprint, set_up: SetUp) -> float:
    """Return the relative change of the block by which the displacement enters the other rows.

    The change is that of the block's product with the probe, in a 2-norm whose weights convert each
    field's equation to a common unit of energy.
    """
    layout, old = set_up.solvers.layout, set_up.fluid_baseline.fingerprint
    weights = ~new.solid * layout.factors / np.sqrt(layout.stiffness)[layout.labels]
    sides = weights * (new.of_solid - old.of_solid), weights * old.of_solid
    change, size = np.sqrt(allreduce(new.comm, [x @ x for x in sides]))
    return change / size if size else np.inf if change else 0
