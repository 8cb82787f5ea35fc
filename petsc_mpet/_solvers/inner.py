"""Making the KSPs inside the preconditioner."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from petsc4py import PETSc

from .._petsc import Scope, deactivate_dm
from .._report import MPETError, Report, lacks_memory, last_line, root_cause
from .factors import SPARE_ROOM, failed_factor, failure_of, needs_more_room
from .hypre_memory import check_memory_for_hypre
from .operators import Operator, as_operator
from .options import Defaults, InnerOptions


@dataclass(frozen=True)
class InnerSolvers:
    """Makes the KSPs of one group of solvers, and carries what their builders share."""

    comm: PETSc.Comm
    indent: int
    """The depth of the KSPs in `-ksp_view`."""
    options: InnerOptions
    max_factor_size: int
    """The most unknowns of a block that may be factored completely."""
    small_size: int
    """The most unknowns of a block whose complete factorization is cheap."""
    scope: Scope
    """Owns the KSPs and all that they need."""
    choices: dict[str, Any]
    """What trials have decided, by topic. A rebuild that keeps the choices starts with these."""
    report: Report = field(default_factory=Report)
    ksps: list[PETSc.KSP] = field(default_factory=list)

    def branch(self) -> "InnerSolvers":
        """Return a group for a solver on trial, which is then either adopted or destroyed."""
        return replace(self, scope=self.scope.own(Scope()), report=Report(), ksps=[])

    def adopt(self, branch: "InnerSolvers") -> None:
        self.ksps.extend(branch.ksps)
        self.report.include(branch.report)

    def destroy(self) -> None:
        self.scope.destroy()

    def described(self, name: str, default: str) -> str:
        """Return how the summary names the solver with the prefix `mpet_` + name."""
        if chosen := self.options.value(f"{name}pc_type"):
            return f"{chosen}, by option"
        return f"{default}, with options" if self.options.of_solver(name) else default

    def operator(self, matrix: PETSc.Mat) -> Operator:
        """Take over a matrix, and return its product."""
        return as_operator(self.scope.own(matrix), self.scope)

    def basis(self, matrix: PETSc.Mat) -> Operator:
        """Return the product with a copy of a tall matrix, stored by columns to be faster."""
        return self.operator(matrix.transpose(PETSc.Mat())).T

    def inverse(self, ksp: PETSc.KSP, symmetric: bool = True) -> Operator:
        """Return the solve of a KSP, which is taken to be linear."""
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

        Options under `mpet_` + shared apply where that prefix has none. `prepare` is called with
        the PC before the options are read.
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
        """Return a KSP with the prefix `mpet_` + name whose PC applies a solver of ours."""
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
                # An error within KSPSetUp would leave PETSc believing that all later solves are
                # inner ones, for which `ksp_error_if_not_converged` ignores `ksp_max_it`.
                ksp.pc.setUp()
                ksp.setUp()
                ksp.setUpOnBlocks()
        except PETSc.Error as error:
            if not chosen or lacks_memory(error):
                raise
            raise MPETError(
                f"The solver that the options under {self.options.prefix}{shared or name} ask for "
                "cannot be set up on its block, a plain matrix without a form: "
                f"{last_line(root_cause(error))}"
            ) from error
        return ksp

    def failed(self, flexible: bool) -> bool:
        """Return whether some KSP's last solve spoils an outer method that is `flexible` or not."""
        return any(ksp.reason < 0 and not _tolerable(ksp, flexible) for ksp in self.ksps)


@dataclass(frozen=True)
class Shell:
    """A PCPYTHON context that applies an operator."""

    operator: Operator
    description: str

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.operator(b.array_r)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.operator.T(b.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.description}\n")


def use_context(context: object, pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonContext(context)


def install_levels(pc: PETSc.PC, levels: list[PETSc.Mat], prolongations: list[PETSc.Mat]) -> None:
    """Make the PC a PCMG with these matrices, the finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(levels))
    for level, matrix in enumerate(reversed(levels)):
        pc.getMGSmoother(level).setOperators(matrix)
    for level, prolongation in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(level, prolongation)


def _prepare_for_python_pcs(ksp: PETSc.KSP, chosen: Mapping[str, Any], scope: Scope) -> None:
    for name, value in chosen.items():
        if name.endswith("pc_python_type") and str(value).startswith("firedrake."):
            raise MPETError(
                f"{ksp.getOptionsPrefix()}{name} = {value}: Firedrake's own PCs need a form and "
                "a function space, and MPETPC's blocks are plain matrices. Choose an algebraic PC."
            )
    if chosen.get("pc_type") == "python":
        # Their subclasses ask the DM for its attributes, and end the process if there is none.
        ksp.setDM(scope.own(PETSc.DMShell().create(ksp.comm)))
        deactivate_dm(ksp)


def _tolerable(ksp: PETSc.KSP, flexible: bool) -> bool:
    # A Krylov method that is cut short is not linear, which misleads a method that is not flexible.
    cut_short = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return cut_short and (flexible or ksp.getType() in ("richardson", "chebyshev"))
