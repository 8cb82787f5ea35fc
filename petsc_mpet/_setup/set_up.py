"""The value that a set-up gives, and the request that it answers."""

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
    """A PC with its operators, and what else decides its set-up."""

    pc: PETSc.PC
    config: Config
    ksp_type: str
    """The type of the calling KSP, or "mpet" for our own iteration."""
    is_locked: bool = False
    """Whether the user keeps the PC from following a change of its operator."""

    def model(self, front_end: FrontEnd) -> Model:
        """Read the stated parameters, whose `Constant`s may have new values."""
        fields, in_python = front_end.fields, front_end.parameters(self.pc)
        if fields.not_mpet:  # The monolithic cycle needs none.
            return Model.read({}, None, 1)
        return Model.read(self.config.parameters, in_python, max(fields.count(Role.NETWORK), 1))


@dataclass(frozen=True)
class Scopes:
    """The owners of a set-up's PETSc objects, by how long those are kept."""

    method: Scope = field(default_factory=Scope)
    solid: Scope = field(default_factory=Scope)
    fluid: Scope = field(default_factory=Scope)
    copy: Scope = field(default_factory=Scope)

    def destroy(self) -> None:
        for scope in self.copy, self.fluid, self.solid, self.method:
            scope.destroy()


@dataclass(frozen=True)
class Baseline:
    """The operator that a group of solvers was built for."""

    fingerprint: Fingerprint
    magnitudes: Magnitudes
    conditions: NDArray
    """The diagonal in the Dirichlet rows, and zero in all others."""
    diagonal_at_choice: NDArray
    """The magnitudes of the diagonal of the operator on which the candidates were tried."""
    model: Model


@dataclass(frozen=True)
class Latest:
    """The operator of the latest update, which the solvers may have been kept for."""

    version: int
    fingerprint: Fingerprint
    diagonal: NDArray
    null_spaces: tuple
    model: Model
    solid_drift: Drift = Drift()
    fluid_drift: Drift = Drift()
    token: object = field(default_factory=object)
    """The same object for as long as both the entries and the solvers stay the same."""


@dataclass(frozen=True)
class SetUp:
    config: Config
    method: Method
    form: str
    """The value of `pc_mpet_type` that is in force."""
    fallback: Fallback
    solvers: Solvers
    copy: ReducedOperator | None
    """The latest operator's free rows, if the iteration is to multiply by those."""
    solid_baseline: Baseline
    fluid_baseline: Baseline
    latest: Latest
    scopes: Scopes

    @property
    def front_end(self) -> FrontEnd:
        return self.method.front_end

    @property
    def has_kept_solvers(self) -> bool:
        """Whether some solver was built for another operator than the latest."""
        return self.latest.solid_drift.exists or self.latest.fluid_drift.exists

    @cached_property
    def on_free_rows(self) -> Operator | None:
        """The preconditioner on the short vectors of `copy`, without regard to a null space."""
        if self.copy is None or self.solvers.on_rows is None:
            return None
        return self.solvers.on_rows(self.copy.rows.places, 0)

    @property
    def report(self) -> Report:
        whole = Report()
        for group in self.solvers.groups:
            whole.include(group.report)
        return whole

    def view(self, viewer: PETSc.Viewer) -> None:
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
