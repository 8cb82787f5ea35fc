"""`SetUp`, the immutable result of setting up a preconditioner, and `Request`, the input to that.

A set-up's solvers form two groups, which can be rebuilt at different times: "solid" is the solver
of the displacement block, and "fluid" is all other solvers. A `Baseline` records the matrix that a
group was built for, so that later matrices can be compared with it.
"""

from dataclasses import dataclass, field
from functools import cached_property

from numpy.typing import NDArray
from petsc4py import PETSc

from .._method import Fallback, Method, Solvers
from .._model import Model
from .._options import Config
from .._petsc import Scope, has_package
from .._policy import Drift
from .._report import Report
from .._solvers import Operator
from .._system import Fingerprint, FrontEnd, Magnitudes, ReducedOperator, Role


@dataclass(frozen=True)
class Request:
    """What a set-up is made for: a PC with its matrices, its options and its Krylov method."""

    pc: PETSc.PC
    config: Config
    ksp_type: str
    """The type of the calling KSP, or "mpet" if this package's own GMRES runs the solve."""
    is_lagged: bool = False
    """Whether `ksp_reuse_preconditioner` or a SNES's lagging forbids a rebuild for a new matrix."""

    def model(self, front_end: FrontEnd) -> Model:
        """Return the stated physical parameters, with the present values of any `Constant`s."""
        fields, in_python = front_end.fields, front_end.parameters(self.pc)
        if fields.not_mpet:  # The monolithic method uses no parameters.
            return Model.read({}, None, 1)
        return Model.read(self.config.parameters, in_python, max(fields.count(Role.NETWORK), 1))


@dataclass(frozen=True)
class Scopes:
    """The owners of a set-up's PETSc objects: one for each part that can be rebuilt separately."""

    method: Scope = field(default_factory=Scope)
    solid: Scope = field(default_factory=Scope)
    fluid: Scope = field(default_factory=Scope)
    copy: Scope = field(default_factory=Scope)

    def destroy(self) -> None:
        for scope in self.copy, self.fluid, self.solid, self.method:
            scope.destroy()


@dataclass(frozen=True)
class Baseline:
    """A record of the matrix and the parameters that one group of solvers was built for."""

    fingerprint: Fingerprint
    """The matrix's products with a fixed probe vector."""
    magnitudes: Magnitudes
    """The order of magnitude of each of the matrix's entries."""
    dirichlet_diagonal: NDArray
    """The matrix's diagonal in the Dirichlet rows, and zero in all other rows."""
    diagonal_at_choice: NDArray
    """The magnitudes of the diagonal when each block's kind of solver was chosen."""
    model: Model


@dataclass(frozen=True)
class LatestOperator:
    """A record of the matrix at the latest update. The solvers may be from an earlier matrix."""

    version: int
    """A number that changes whenever the matrix is reassembled or replaced."""
    fingerprint: Fingerprint
    diagonal: NDArray
    null_spaces: tuple
    """Checksums of the matrix's null spaces."""
    model: Model
    solid_drift: Drift = Drift()
    fluid_drift: Drift = Drift()
    token: object = field(default_factory=object)
    """An object whose identity stays the same until the entries or the solvers change."""


@dataclass(frozen=True)
class SetUp:
    """The solvers of one preconditioner, with records of the matrices that they were built for."""

    config: Config
    method: Method
    """The builder of the solvers: the block factorization, or the monolithic method."""
    form: str
    """The value of `pc_mpet_type` that applies, whether the user or the set-up has chosen it."""
    fallback: Fallback
    """Decides whether a slow solve should switch to another method, and provides that method."""
    solvers: Solvers
    copy: ReducedOperator | None
    """The latest matrix without its Dirichlet rows, or None if GMRES uses the user's matrix."""
    solid_baseline: Baseline
    fluid_baseline: Baseline
    latest: LatestOperator
    scopes: Scopes

    @property
    def front_end(self) -> FrontEnd:
        return self.method.front_end

    @property
    def has_kept_solvers(self) -> bool:
        """Whether some solver was built for an earlier matrix, which differs from the latest."""
        return self.latest.solid_drift.exists or self.latest.fluid_drift.exists

    @cached_property
    def on_free_rows(self) -> Operator | None:
        """The preconditioner for vectors in the ordering of `copy`, or None if there is none.

        This operator does not project out a null space.
        """
        if self.copy is None or self.solvers.on_rows is None:
            return None
        return self.solvers.on_rows(self.copy.rows.places, 0)

    @property
    def report(self) -> Report:
        """The reports of both groups of solvers, joined."""
        whole = Report()
        for group in self.solvers.groups:
            whole.include(group.report)
        return whole

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the set-up's part of `-ksp_view`, including each inner KSP."""
        parameters = [f"  {line}" for line in self.latest.model.describe()]
        lines = [f"type: {self.form}", f"fields: {self.front_end.fields.description}"]
        lines += ["parameters:" if parameters else "parameters: from the operator", *parameters]
        drift = max(self.latest.solid_drift.response, self.latest.fluid_drift.response)
        kept = f"kept from an earlier operator, at a drift of {drift:.2g}"
        lines.append(f"solvers: {kept if self.has_kept_solvers else 'built for this operator'}")
        if not has_package("hypre"):
            lines.append("multigrid: GAMG in place of BoomerAMG, as this PETSc has no hypre")
        for line in lines + self.report.lines:
            viewer.printfASCII(line + "\n")
        for group in self.solvers.groups:
            for ksp in group.ksps:
                ksp.view(viewer)
