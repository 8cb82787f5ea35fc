"""What the block form and the monolithic cycle have in common, and what they build."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from petsc4py import PETSc

from .._model import Model
from .._options import Config
from .._petsc import Scope, has_package
from .._solvers import InnerOptions, InnerSolvers, Operator
from .._system import FrontEnd, Layout, Observation, ReducedOperator, Role
from .condensation import Condensation
from .elasticity import SolidSolver

SMALL_SIZE = {1: 10**6, 2: 3 * 10**5, 3: 5 * 10**4}
"""Unknowns, by dimension, that MUMPS factors in about the time of the solve that it helps."""

MAX_FACTOR_SIZE = {1: 10**7, 2: 3 * 10**6, 3: 5 * 10**5}
"""Unknowns, by dimension, whose factor fits in about ten gigabytes."""

OnRows = Callable[[NDArray, NDArray | float], Operator]
"""Takes each row's place in a vector and the factors on its other entries, and gives a solver."""


@dataclass(frozen=True)
class Solvers:
    """A preconditioner for one operator, with what an iteration needs to know of that operator."""

    operator: Operator
    layout: Layout
    solid: SolidSolver | None
    fluid: InnerSolvers
    inverse_norm: float = 1
    """The largest factor by which a block's solver was seen to understate an error."""
    is_symmetric: bool = True
    on_rows: OnRows | None = None
    """The same preconditioner without regard to a null space, for vectors in another order."""
    probe: NDArray | None = None
    """The vector with which to measure the operator's drift, if not the usual random one."""

    @property
    def groups(self) -> list[InnerSolvers]:
        return [self.solid.solvers, self.fluid] if self.solid else [self.fluid]


@dataclass(frozen=True)
class Task:
    """What a method is to build its solvers from."""

    pc: PETSc.PC
    seen: Observation
    model: Model
    form: str
    solid: SolidSolver | InnerSolvers
    """The displacement's solver that is kept, or else an empty group to build a new one in."""
    fluid: InnerSolvers
    """An empty group for all other solvers."""


class Method:
    """Builds solvers for any operator on one space. The constructor reads the spaces alone."""

    def __init__(
        self,
        pc: PETSc.PC,
        front_end: FrontEnd,
        config: Config,
        condensed: tuple[Role, ...],
        scope: Scope,
    ) -> None:
        self.front_end, self._settings = front_end, config.settings
        self.condensation = Condensation(pc, front_end, condensed, scope)

        dimension, limit = front_end.fields.dimension, config.settings.max_factor_size
        most = MAX_FACTOR_SIZE.get(dimension, 0) if limit is None else limit
        self.max_factor_size = most * has_package("mumps")
        self._small_size = min(SMALL_SIZE.get(dimension, 0), self.max_factor_size)

    def new_group(
        self, pc: PETSc.PC, config: Config, scope: Scope, choices: dict[str, Any]
    ) -> InnerSolvers:
        options = InnerOptions(config.prefix + "mpet_", config.inner)
        indent = pc.getTabLevel() + 1
        return InnerSolvers(
            pc.comm, indent, options, self.max_factor_size, self._small_size, scope, dict(choices)
        )

    def observe(self, pc: PETSc.PC, probe: NDArray | None, scope: Scope) -> Observation:
        operator, labels = self.front_end.operator(pc), self.condensation.labels
        return Observation(self.front_end, operator, labels, self._solid_rows(), probe, scope)

    def _solid_rows(self) -> NDArray:
        """Return which rows belong to the `SolidSolver`."""
        raise NotImplementedError

    def form_for(self, ksp_type: str) -> str:
        """Return the value of `pc_mpet_type` that is in force under this Krylov method."""
        raise NotImplementedError

    def check(self, ksp_type: str, form: str, solvers: Solvers) -> None:
        """Refuse a Krylov method that cannot use this form."""
        raise NotImplementedError

    def build(self, task: Task) -> tuple[Solvers, ReducedOperator | None]:
        """Return the solvers, and a copy of the operator's free rows if the method makes one."""
        raise NotImplementedError

    def copy_free_rows(self, seen: Observation, layout: Layout) -> ReducedOperator | None:
        """Return such a copy for an operator that keeps the solvers of an earlier one."""
        return None
