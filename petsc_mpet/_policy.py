"""The decision of how much of the preconditioner to rebuild before the next solve.

Building solvers is expensive, so they are kept while the matrix stays close to the one that they
were built for. `decide` takes a `Change` (what differs since the set-up) and a `History` (the
iteration counts so far), and returns a `Rebuild`. It is a pure function, and this module imports
neither PETSc nor MPI. Both arguments are the same on every rank, so the decision is too.

Terms used here:

- A *set-up* is everything that the PC has built for one matrix, chiefly its inner solvers.
- The *monolithic method* is a multigrid cycle on all fields together, which is the alternative to
  the block factorization.
- The *solid* group is the solver of the displacement block. The *fluid* group is all other solvers:
  those of the pressures, or the whole monolithic cycle. The fluid group is built from the solid
  group, so rebuilding the solid group rebuilds both.
- A *stated* parameter is a physical parameter, such as μ, whose value the user has given to the PC.
- Solvers are *fresh* if they were built for the present matrix, and *kept* if they were built for
  an earlier one.
- A *choice* is the kind of solver that a block has got, after trials of several candidates.
  Rebuilding with the earlier choices saves those trials.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import inf

MAX_RESPONSE = 0.25
"""Solvers are kept up to this `Drift.response`, at which iteration counts grow by about 10%."""

MAX_ROW_FACTOR = 4
"""Solvers are kept up to this `Drift.row_factor`. A finite strain changes the rows by less, and
within this factor the preconditioned residual still gives a reliable estimate of the error.
"""

# Kept solvers are rebuilt after a solve that takes over this multiple of fresh solvers' iterations.
_REBUILD_RATIO = 1.2
# A solve with kept solvers is aborted when it reaches this multiple of fresh solvers' iterations.
_ABORT_RATIO = 2
# Once fresh solvers take over this multiple of the iterations of the first solve with the present
# choices, the next rebuild also tries each block's candidates again.
_CHOOSE_AGAIN_RATIO = 1.5


class Rebuild(IntEnum):
    """How much of a set-up to rebuild, from the least to the most."""

    NOTHING = 0
    OPERATOR_COPY = 1
    """Only the copy of the matrix without its Dirichlet rows, which GMRES multiplies by."""
    FLUID_SOLVERS = 2
    """That copy and the fluid group, with the earlier choices."""
    FLUID_CHOICES = 3
    """That copy and the fluid group, whose candidates are tried again."""
    ALL_SOLVERS = 4
    """That copy and both groups, with the earlier choices."""
    ALL_CHOICES = 5
    """That copy and both groups, whose candidates are tried again."""
    FALLBACK = 6
    """Everything, with the fallback method: the monolithic method in place of the block
    factorization, or a direct solver in place of the monolithic method.
    """
    METHOD = 7
    """Everything, starting with finding which field is the displacement and which are pressures."""


@dataclass(frozen=True)
class Drift:
    """How far the matrix has moved from the one that a group of solvers was built for."""

    response: float = 0
    """max |BΔx|, where B is the preconditioner, Δ the change of the matrix, and x a fixed probe
    vector whose entries are of order 1.
    """
    row_factor: float = 1
    """The largest factor by which a diagonal entry has changed or an off-diagonal entry has fallen.
    It is infinite if the Dirichlet rows or the sparsity pattern have changed.
    """

    @property
    def exists(self) -> bool:
        return bool(self.response > 0 or self.row_factor > 1)


@dataclass(frozen=True)
class Change:
    """How the next solve's problem differs from the one that the set-up was made for."""

    configuration: bool = False
    """Whether the fields have changed, or an option that decides which solvers are built."""
    form: bool = False
    """Whether the Krylov method needs another block form: diagonal in place of triangular, or the
    reverse.
    """
    null_space: bool = False
    """Whether a null space of the matrix has changed."""
    is_lagged: bool = False
    """Whether the matrix was reassembled, but `ksp_reuse_preconditioner` or a SNES's lagging
    forbids a rebuild.
    """
    operator: bool = False
    """Whether the matrix differs from the previous solve's by more than rounding."""
    parameters: float = 0
    """The largest relative change of a stated parameter since the fluid group was built."""
    solid: Drift = Drift()
    """The drift of the displacement block since the solid group was built."""
    fluid: Drift = Drift()
    """The drift of all other blocks since the fluid group was built."""


@dataclass(frozen=True)
class History:
    """The iteration counts since each block's solver was last chosen. 0 means no such solve."""

    first: int = 0
    """The iteration count of the first solve."""
    fresh: int = 0
    """The highest count of a solve with fresh solvers."""
    kept: float = 0
    """The highest count with the present solvers on a later matrix; infinite after a failure."""
    needs_fallback: bool = False
    """Whether fresh solvers were so slow that the fallback method is expected to be faster."""

    def after_solve(self, count: int, solvers_were_kept: bool, has_failed: bool) -> "History":
        """Return the history with one more solve, which took `count` iterations."""
        # If no solve with fresh solvers is on record, the first solve with kept ones stands in.
        if solvers_were_kept and (self.fresh or has_failed):
            return replace(self, kept=inf if has_failed else max(self.kept, count))
        return replace(self, first=self.first or count, fresh=max(self.fresh, count))

    def after(self, rebuild: Rebuild) -> "History":
        """Return the history that remains valid after `rebuild`."""
        if rebuild <= Rebuild.OPERATOR_COPY:
            return self
        keeps_choices = rebuild in (Rebuild.FLUID_SOLVERS, Rebuild.ALL_SOLVERS)
        return replace(self, kept=0) if keeps_choices else History()

    @property
    def abort_count(self) -> float:
        """The iteration count at which a solve with kept solvers is aborted, to rebuild them."""
        return _ABORT_RATIO * self.fresh or inf


def decide(change: Change, history: History) -> Rebuild:
    """Return how much has to be rebuilt before the next solve."""
    if change.configuration:
        return Rebuild.METHOD
    if change.is_lagged:
        return Rebuild.NOTHING
    if history.needs_fallback:
        return Rebuild.FALLBACK

    solid, fluid = change.solid, change.fluid
    is_slow = history.kept > _REBUILD_RATIO * history.fresh
    # If a stated parameter changes while the matrix does not, the two may contradict each other.
    # Rebuilding the fluid group checks that.
    has_new_parameters = change.parameters > (MAX_RESPONSE if solid.exists or fluid.exists else 0)
    needs_choice = change.form or max(solid.row_factor, fluid.row_factor) > MAX_ROW_FACTOR
    chooses_again = needs_choice or history.fresh > _CHOOSE_AGAIN_RATIO * history.first

    if (
        solid.row_factor > MAX_ROW_FACTOR
        or solid.response > MAX_RESPONSE
        or (is_slow and solid.exists)
    ):
        return Rebuild.ALL_CHOICES if chooses_again else Rebuild.ALL_SOLVERS
    if (
        needs_choice
        or fluid.response > MAX_RESPONSE
        or is_slow
        or has_new_parameters
        or change.null_space
    ):
        return Rebuild.FLUID_CHOICES if chooses_again else Rebuild.FLUID_SOLVERS
    return Rebuild.OPERATOR_COPY if change.operator else Rebuild.NOTHING
