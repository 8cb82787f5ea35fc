"""The one policy for what is rebuilt when the operator, the options or the iteration counts change.

`decide` is a pure function, and this module imports neither PETSc nor MPI. All that it is given is
the same on every rank, so all ranks take the same decision.

The solvers form two groups. The *solid* is the solver of the displacement block, and the *fluid* is
everything else: the solvers of the pressures, or the whole monolithic cycle. The fluid's solvers
are built from the solid's, so they are rebuilt whenever that is.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import inf

MAX_RESPONSE = 0.25
"""Up to this `Drift.response`, iteration counts grow by about a tenth."""

MAX_ROW_FACTOR = 4
"""A finite strain changes the rows by less, and a solver stays a sound estimator of the error."""

# Multiples of an iteration count. Kept solvers are rebuilt after a solve that exceeds the first
# multiple of what new solvers take, and within a solve that reaches the second. Each block's solver
# is chosen again once new solvers exceed the third multiple of their own first count.
_REBUILD_AFTER, _ABORT_AT, _CHOOSE_AGAIN_AFTER = 1.2, 2, 1.5


class Rebuild(IntEnum):
    """How much of a set-up is made anew. Each member includes those before it."""

    NOTHING = 0
    OPERATOR_COPY = 1
    """The copy of the operator's free rows, which the iteration multiplies by."""
    FLUID_SOLVERS = 2
    """The fluid's solvers, of the kinds that were chosen before."""
    FLUID_CHOICES = 3
    """The fluid's solvers, each chosen again by trying the candidates."""
    ALL_SOLVERS = 4
    """The solid's solver too, with all earlier choices."""
    ALL_CHOICES = 5
    FALLBACK = 6
    """Everything, by the next method: the monolithic cycle, or after that a factorization."""
    METHOD = 7
    """Everything, beginning with the roles of the fields."""


@dataclass(frozen=True)
class Drift:
    """How far the operator is from the one that a group of solvers was built for."""

    response: float = 0
    """max |BΔx|, for the preconditioner B, the operator's change Δ and a probe x of size one."""
    row_factor: float = 1
    """The largest factor by which any row has changed; infinite for other Dirichlet rows."""

    @property
    def exists(self) -> bool:
        return bool(self.response > 0 or self.row_factor > 1)


@dataclass(frozen=True)
class Change:
    """What differs from the present set-up."""

    configuration: bool = False
    """Whether the fields differ, or an option that decides which solvers are built."""
    form: bool = False
    """Whether the Krylov method needs the other block form: diagonal or triangular."""
    null_space: bool = False
    is_locked: bool = False
    """Whether the user keeps the PC from following the operator, as by lagging it."""
    operator: bool = False
    """Whether the entries differ from those of the previous solve by more than rounding."""
    parameters: float = 0
    """The largest relative change of a stated parameter since the fluid's solvers were built."""
    solid: Drift = Drift()
    fluid: Drift = Drift()


@dataclass(frozen=True)
class History:
    """The iteration counts since each block's solver was chosen."""

    first: int = 0
    """The count of the first solve."""
    usual: int = 0
    """The highest count with solvers that were built for the very operator."""
    kept: float = 0
    """The highest count with the present solvers on other operators; infinite after a failure."""
    needs_fallback: bool = False
    """Whether new solvers were so slow that the next method is expected to be faster."""

    def after_solve(self, count: int, solvers_were_kept: bool, has_failed: bool) -> "History":
        # Without a count of new solvers to compare with, the first count takes its place.
        if solvers_were_kept and (self.usual or has_failed):
            return replace(self, kept=inf if has_failed else max(self.kept, count))
        return replace(self, first=self.first or count, usual=max(self.usual, count))

    def after(self, rebuild: Rebuild) -> "History":
        if rebuild <= Rebuild.OPERATOR_COPY:
            return self
        keeps_choices = rebuild in (Rebuild.FLUID_SOLVERS, Rebuild.ALL_SOLVERS)
        return replace(self, kept=0) if keeps_choices else History()

    @property
    def patience(self) -> float:
        """The iterations after which a solve with kept solvers stops, to go on with new ones."""
        return _ABORT_AT * self.usual or inf


def decide(change: Change, history: History) -> Rebuild:
    """Return how much has to be rebuilt before the next solve."""
    if change.configuration:
        return Rebuild.METHOD
    if change.is_locked:
        return Rebuild.NOTHING
    if history.needs_fallback:
        return Rebuild.FALLBACK

    solid, fluid = change.solid, change.fluid
    is_slow = history.kept > _REBUILD_AFTER * history.usual
    # A parameter that changes while the operator does not has to be checked against the operator.
    is_restated = change.parameters > (MAX_RESPONSE if solid.exists or fluid.exists else 0)
    needs_choice = change.form or max(solid.row_factor, fluid.row_factor) > MAX_ROW_FACTOR
    chooses = needs_choice or history.usual > _CHOOSE_AGAIN_AFTER * history.first

    if (
        solid.row_factor > MAX_ROW_FACTOR
        or solid.response > MAX_RESPONSE
        or (is_slow and solid.exists)
    ):
        return Rebuild.ALL_CHOICES if chooses else Rebuild.ALL_SOLVERS
    if needs_choice or fluid.response > MAX_RESPONSE or is_slow or is_restated or change.null_space:
        return Rebuild.FLUID_CHOICES if chooses else Rebuild.FLUID_SOLVERS
    return Rebuild.OPERATOR_COPY if change.operator else Rebuild.NOTHING
