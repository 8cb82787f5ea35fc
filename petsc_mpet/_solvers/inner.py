"""Creating the inner KSPs of the preconditioner, with their options, error checks and owner.

Each inner KSP solves with one *block*, such as the displacement block. Its options prefix is the
outer PC's prefix, then `mpet_`, then the solver's *name*, such as `displacement_`.

The KSPs are made in *groups* that are built and destroyed together. A group's `Scope` owns its
PETSc objects, and destroys them at the same point on all ranks. While the set-up tries several
*candidate* solvers for a block, each candidate is built in its own *branch* of the group.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from petsc4py import PETSc

from .._petsc import Scope, deactivate_dm
from .._report import MPETError, Report, lacks_memory, last_line, root_cause
from .factors import SPARE_ROOM, failed_factor, failure_of, needs_more_room
from .hypre_memory import check_memory_for_hypre
from .operators import Operator, as_operator
from .options import Defaults, InnerOptions

_Built = TypeVar("_Built")


@dataclass(frozen=True)
class InnerSolvers:
    """One group of inner solvers: a factory for their KSPs, and the settings that they share."""

    comm: PETSc.Comm
    indent: int
    """The indentation level of the KSPs in `-ksp_view`."""
    options: InnerOptions
    max_factor_size: int
    """The largest number of unknowns of a block that may be factored completely."""
    small_size: int
    """The largest number of unknowns of a block whose complete factorization is cheap."""
    scope: Scope
    """Owns the KSPs and the matrices and vectors that they need."""
    choices: dict[str, Any]
    """Cached decisions, such as each block's chosen candidate, which a rebuild may start from."""
    report: Report = field(default_factory=Report)
    ksps: list[PETSc.KSP] = field(default_factory=list)

    def branch(self) -> "InnerSolvers":
        """Return an empty subgroup for one candidate, which is later adopted or destroyed."""
        return replace(self, scope=self.scope.own(Scope()), report=Report(), ksps=[])

    def adopt(self, branch: "InnerSolvers") -> None:
        """Add a branch's KSPs and report to this group's."""
        self.ksps.extend(branch.ksps)
        self.report.include(branch.report)

    def borrow(self, built: _Built, owner: "InnerSolvers") -> _Built:
        """Return `built`, a part that several candidates share, and adopt the branch that owns it.

        The part's KSPs are then viewed and checked with this candidate's, but are not destroyed
        if this candidate is rejected.
        """
        self.adopt(owner)
        return built

    def destroy(self) -> None:
        self.scope.destroy()

    def described(self, name: str, default: str) -> str:
        """Return the summary's name for the solver with the prefix `mpet_` + name.

        That is the user's `pc_type` if one is set, and otherwise `default`. A suffix says whether
        the user has set options.
        """
        if chosen := self.options.value(f"{name}pc_type"):
            return f"{chosen}, by option"
        return f"{default}, with options" if self.options.of_solver(name) else default

    def operator(self, matrix: PETSc.Mat) -> Operator:
        """Take ownership of a matrix, and return multiplication by it as an `Operator`."""
        return as_operator(self.scope.own(matrix), self.scope)

    def basis(self, matrix: PETSc.Mat) -> Operator:
        """Return multiplication by a tall matrix, using a transposed copy for speed."""
        return self.operator(matrix.transpose(PETSc.Mat())).T

    def inverse(self, ksp: PETSc.KSP, symmetric: bool = True) -> Operator:
        """Return a KSP's solve as an `Operator`. The solve is assumed to be a linear map."""
        matrix = ksp.getOperators()[0]
        forward = as_operator(matrix, self.scope, ksp.solve)
        if symmetric:
            return forward
        return Operator(forward, as_operator(matrix, self.scope, ksp.solveTranspose))

    def make(
        self,
        name: str,
        matrix: PETSc.Mat,
        defaults: Defaults,
        shared: str | None = None,
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> PETSc.KSP:
        """Return a KSP that is set up, with the prefix `mpet_` + name, or raise `FactorFailed`.

        The user's options under that prefix come first, then those under `mpet_` + shared, and then
        the `defaults`. `prepare` is called with the PC before the options are read. If MUMPS runs
        out of workspace, the set-up is repeated with more.
        """
        for room in SPARE_ROOM:
            options = {**defaults, "mat_mumps_icntl_14": room}
            ksp = self._set_up(name, matrix, options, shared, prepare)
            if (code := failure_of(ksp.pc)) is None:
                self.ksps.append(ksp)
                return ksp
            ksp.destroy()
            if not needs_more_room(code):
                break
        raise failed_factor(code or 0, f"mpet_{name}", matrix.getSize()[0])

    def wrap(self, name: str, matrix: PETSc.Mat, solver: Operator, description: str) -> PETSc.KSP:
        """Return a KSP with the prefix `mpet_` + name whose PC applies `solver`."""
        return self.make(name, matrix, {}, prepare=partial(use_context, Shell(solver, description)))

    def _set_up(
        self,
        name: str,
        matrix: PETSc.Mat,
        defaults: Defaults,
        shared: str | None,
        prepare: Callable[[PETSc.PC], None] | None,
    ) -> PETSc.KSP:
        ksp, chosen = self.scope.own(PETSc.KSP()), self.options.of_solver(name, shared)
        ksp.create(self.comm)
        ksp.setOptionsPrefix(self.options.prefix + name)
        ksp.incrementTabLevel(self.indent)
        ksp.setOperators(matrix)
        _prepare_for_python_pcs(ksp, chosen, self.scope)
        try:
            with self.options.with_defaults(name, defaults, shared):
                if prepare:
                    prepare(ksp.pc)
                ksp.setFromOptions()
                if "hypre" in {**defaults, **chosen}.values():
                    check_memory_for_hypre(matrix)
                # The PC is set up first, on its own. After an error within KSPSetUp, PETSc would
                # treat all later solves as inner ones, in which reaching `ksp_max_it` does not
                # trigger `ksp_error_if_not_converged`.
                ksp.pc.setUp()
                ksp.setUp()
                ksp.setUpOnBlocks()
        except PETSc.Error as error:
            if not chosen or lacks_memory(error):
                raise
            raise MPETError(
                f"The solver chosen by the options with the prefix {self.options.prefix}"
                f"{shared or name} cannot be set up. Its block is a plain matrix, without a UFL "
                "form. The set-up failed with: "
                f"{last_line(root_cause(error))}"
            ) from error
        return ksp

    def failed(self, flexible: bool) -> bool:
        """Return whether the last solve of any inner KSP failed in a way that matters.

        `flexible` says whether the outer Krylov method allows a nonlinear preconditioner.
        """
        return any(ksp.reason < 0 and not _tolerable(ksp, flexible) for ksp in self.ksps)


@dataclass(frozen=True)
class Shell:
    """A PCPYTHON context that applies an `Operator`."""

    operator: Operator
    description: str

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.operator(b.array_r)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.operator.T(b.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.description}\n")


def use_context(context: object, pc: PETSc.PC) -> None:
    """Make the PC a PCPYTHON with this context."""
    pc.setType("python")
    pc.setPythonContext(context)


def install_levels(pc: PETSc.PC, levels: list[PETSc.Mat], prolongations: list[PETSc.Mat]) -> None:
    """Make the PC a PCMG with these matrices and prolongations, both listed finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(levels))
    for level, matrix in enumerate(reversed(levels)):
        pc.getMGSmoother(level).setOperators(matrix)
    for level, prolongation in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(level, prolongation)


def _prepare_for_python_pcs(ksp: PETSc.KSP, chosen: Mapping[str, Any], scope: Scope) -> None:
    """Refuse Firedrake's own PCs, and give any other Python PC of the user's a DM."""
    for name, value in chosen.items():
        if name.endswith("pc_python_type") and str(value).startswith("firedrake."):
            raise MPETError(
                f"{ksp.getOptionsPrefix()}{name} = {value}: Firedrake's own PCs need a form and "
                "a function space, and MPETPC's blocks are plain matrices. Choose an algebraic PC."
            )
    if chosen.get("pc_type") == "python":
        # A user's subclass of a Firedrake PC reads attributes of the DM, and crashes the process if
        # the KSP has no DM.
        ksp.setDM(scope.own(PETSc.DMShell().create(ksp.comm)))
        deactivate_dm(ksp)


def _tolerable(ksp: PETSc.KSP, flexible: bool) -> bool:
    """Return whether a KSP that reports divergence has only reached a harmless `ksp_max_it`."""
    # A truncated Krylov solve is a nonlinear map, which only a flexible outer method allows. A
    # fixed number of Richardson or Chebyshev iterations is linear.
    cut_short = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return cut_short and (flexible or ksp.getType() in ("richardson", "chebyshev"))
