"""The base class of the two preconditioning methods, with their input and their result.

The methods are the block factorization (`Composition`) and the monolithic method (`Monolithic`).
The *form* is the value of `pc_mpet_type`, and the *front end* is the adapter to the user's finite
element library. A row is *free* if it is not a Dirichlet condition.

The inner solvers are built in two *groups* of type `InnerSolvers`: "solid" for the displacement,
and "fluid" for everything else. The solid's group can then be kept while the fluid's is rebuilt. A
`Scope` owns PETSc objects, and destroys them at the same point on all ranks.
"""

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
"""By spatial dimension, the most unknowns that MUMPS factors in about the time of one solve."""

MAX_FACTOR_SIZE = {1: 10**7, 2: 3 * 10**6, 3: 5 * 10**5}
"""By spatial dimension, the default `pc_mpet_max_factor_size`: a factor of about ten gigabytes."""

OnRows = Callable[[NDArray, NDArray | float], Operator]
"""A function that returns the preconditioner for vectors whose rows are in another order.

Its first argument has the position of each matrix row in such a vector, or −1. Its second has the
factors by which the preconditioner multiplies the entries that are not free rows.
"""


@dataclass(frozen=True)
class Solvers:
    """The preconditioner for one matrix, with what the Krylov iteration needs to know about it."""

    operator: Operator
    """The whole preconditioner."""
    layout: Layout
    solid: SolidSolver | None
    fluid: InnerSolvers
    inverse_norm: float = 1
    """The largest ‖e‖ / ‖BAe‖ measured for an error e, a block A and the block's solver B."""
    is_symmetric: bool = True
    """Whether the matrix is symmetric as the user gave it. Only `Composition` sets and reads it."""
    on_rows: OnRows | None = None
    """The preconditioner for reordered vectors, without the projection for a null space."""
    probe: NDArray | None = None
    """The vector by whose products later matrices are compared, or None for a random one."""

    @property
    def groups(self) -> list[InnerSolvers]:
        return [self.solid.solvers, self.fluid] if self.solid else [self.fluid]


@dataclass(frozen=True)
class Task:
    """The input of `Method.build`."""

    pc: PETSc.PC
    seen: Observation
    """The readings of the matrix."""
    model: Model
    """The physical parameters that the user has stated."""
    form: str
    solid: SolidSolver | InnerSolvers
    """The displacement's solver if it is kept, or else an empty group to build a new one in."""
    fluid: InnerSolvers
    """An empty group for all other solvers."""


class Method:
    """Builds the preconditioner for any matrix on one function space.

    The constructor reads only the space, not the matrix entries. Its argument `condensed` lists the
    roles of the fields that are eliminated before the method proper is applied.
    """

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
        """Return an empty group of inner solvers, which starts with a copy of these `choices`."""
        options = InnerOptions(config.prefix + "mpet_", config.inner)
        indent = pc.getTabLevel() + 1
        return InnerSolvers(
            pc.comm, indent, options, self.max_factor_size, self._small_size, scope, dict(choices)
        )

    def observe(self, pc: PETSc.PC, probe: NDArray | None, scope: Scope) -> Observation:
        """Return the lazily computed readings of the PC's matrix."""
        operator, labels = self.front_end.operator(pc), self.condensation.labels
        return Observation(self.front_end, operator, labels, self._solid_rows(), probe, scope)

    def _solid_rows(self) -> NDArray:
        """Return a mask of the rows that the `SolidSolver` solves for."""
        raise NotImplementedError

    def form_for(self, ksp_type: str) -> str:
        """Return the value of `pc_mpet_type` that is in force under this Krylov method."""
        raise NotImplementedError

    def check(self, ksp_type: str, form: str, solvers: Solvers) -> None:
        """Raise `MPETError` if this Krylov method cannot be used with this form and matrix."""
        raise NotImplementedError

    def build(self, task: Task) -> tuple[Solvers, ReducedOperator | None]:
        """Return the solvers, and a copy of the matrix's free rows if the method makes one.

        The Krylov iteration multiplies by that copy, which is faster than the user's matrix.
        """
        raise NotImplementedError

    def copy_free_rows(self, seen: Observation, layout: Layout) -> ReducedOperator | None:
        """Return a copy of the free rows for a new matrix that keeps the existing solvers."""
        return None
