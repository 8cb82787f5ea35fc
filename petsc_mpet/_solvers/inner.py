"""Inner KSPs: our defaults beneath the user's options, and the database left as it was."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

from petsc4py import PETSc

from .._petsc import (
    Scope,
    deactivate_dm,
    has_package,
    mark_as_used,
    mpi,
    option_text,
    prefix_of,
    under,
    was_used,
)
from .._report import MPETError, Report, last_line, root_cause
from .memory import Findings
from .operators import Operator, as_operator

Defaults = Mapping[str, Any]
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}
# Where PETSc's preconditioners have factorizations within them.
_FACTORING = "", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_"


def boomeramg(prefix: str = "", **settings: Any) -> dict[str, Any]:
    """Return options for a symmetric BoomerAMG cycle that keeps its cost per unknown in 3D."""
    tuned = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True} | settings
    options = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
    return {f"{prefix}ksp_type": "preonly", f"{prefix}pc_type": "hypre"} | options


class InnerSolvers:
    """Makes the KSPs inside a PC, and owns them with what they need and what is said of them."""

    def __init__(self, pc: PETSc.PC, factor_sizes: tuple[int, int]) -> None:
        self.factor_sizes = factor_sizes
        """The most unknowns that are factored cheaply, and at all."""
        self._comm, self._indent = pc.comm, pc.getTabLevel() + 1
        self.findings = Findings(mpi(pc))
        """These outlast the solvers."""
        self.serve(pc)
        self._start_empty()

    def serve(self, pc: PETSc.PC) -> None:
        """Read the options of this PC from now on."""
        self._prefix = prefix_of(pc) + "mpet_"
        self.is_tuned = bool(under(self._prefix))
        """Whether the user has set any option of any inner solver."""

    def _start_empty(self) -> None:
        self.scope, self.report = Scope(), Report()
        self.made: list[PETSc.KSP] = []
        self.inverse_norm = 1.0
        """The most by which a solver was seen to understate an error."""

    def branch(self) -> "InnerSolvers":
        """Return a maker whose solvers can be destroyed apart, and otherwise go with these."""
        (branch := self.scope.own(copy(self)))._start_empty()
        return branch

    def adopt(self, branch: "InnerSolvers") -> None:
        self.made += branch.made
        self.report.include(branch.report)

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
        return (
            forward
            if symmetric
            else Operator(forward, as_operator(matrix, self.scope, ksp.solveTranspose))
        )

    def chose(self, option: str) -> str | None:
        """Return the user's value for the option `mpet_` + option, if any."""
        return option_text(self._prefix + option)

    def tuned(self, name: str) -> bool:
        """Whether the user has set any option of the PC with the prefix `mpet_` + name."""
        return bool(under(f"{self._prefix}{name}pc_"))

    def make(
        self,
        name: str,
        matrix: PETSc.Mat,
        defaults: Defaults,
        shared: str | None = None,
        prepare: Callable[[PETSc.PC], None] | None = None,
    ) -> PETSc.KSP:
        """Return a KSP that is set up, with the prefix `mpet_` + name.

        Options under `mpet_` + shared apply where that prefix is silent. `prepare` gets
        the PC before the options do.
        """
        ksp = self.scope.own(PETSc.KSP().create(self._comm))
        ksp.setOptionsPrefix(self._prefix + name)
        ksp.incrementTabLevel(self._indent)
        ksp.setOperators(matrix)
        prefixes = [self._prefix + x for x in (name, shared) if x]
        chosen = {key: x for prefix in prefixes for key, x in under(prefix).items()}
        _prepare_for_python_pcs(ksp, chosen, self.scope)
        try:
            with _beneath_user(prefixes[0], defaults, shared and prefixes[1]):
                if prepare:
                    prepare(ksp.pc)
                ksp.setFromOptions()
                ksp.setUp()
                ksp.setUpOnBlocks()
        except PETSc.Error as error:
            if not chosen:
                raise
            raise MPETError(
                f"The solver that the options under {prefixes[-1]} ask for cannot be set up on "
                f"its block, a plain matrix without a form: {last_line(root_cause(error))}"
            ) from error
        self.made.append(ksp)
        return ksp

    def failed(self, flexible: bool) -> bool:
        """Whether the last solve of some KSP spoils an outer method that is `flexible` or not."""
        return any(ksp.reason < 0 and not _tolerable(ksp, flexible) for ksp in self.made)

    def destroy(self) -> None:
        self.scope.destroy()
        self._start_empty()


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


@contextmanager
def _beneath_user(prefix: str, defaults: Defaults, shared: str | None) -> Iterator[None]:
    # petsctools' DefaultOptionSet would leave its copies in the database.
    database, chosen = PETSc.Options(), set(under(prefix))
    offered = under(shared) if shared else {}
    inherited = {name for name in offered if not name[:1].isdigit()} - chosen
    inserted = _still_wanted(_available(defaults), chosen | inherited)
    inserted |= _without_absolute_pivots(chosen | inherited)
    inserted |= {name: offered[name] for name in inherited}
    try:
        for name, value in inserted.items():
            database[prefix + name] = value
        yield
    finally:
        for name in inserted:
            if name in inherited and was_used(prefix + name):
                mark_as_used(shared or "", [name])
            del database[prefix + name]


def _without_absolute_pivots(chosen: set[str]) -> dict[str, Any]:
    """PETSc's own factorizations take a pivot below 2e-14 for zero, as all may be in SI units."""
    prefixes = [name.removesuffix("pc_type") for name in chosen if name.endswith("pc_type")]
    names = {f"{x}{inner}pc_factor_zeropivot" for x in ("", *prefixes) for inner in _FACTORING}
    return dict.fromkeys(names - chosen, 0)


def _available(defaults: Defaults) -> Defaults:
    """Put GAMG in the place of BoomerAMG, if PETSc lacks hypre."""
    if has_package("hypre"):
        return defaults
    kept = {name: value for name, value in defaults.items() if "pc_hypre_" not in name}
    for prefix in (name.removesuffix("pc_type") for name, x in defaults.items() if x == "hypre"):
        del kept[f"{prefix}pc_type"]
        kept = {prefix + name: value for name, value in _GAMG.items()} | kept
    return kept


def _still_wanted(defaults: Defaults, chosen: set[str]) -> dict[str, Any]:
    """Drop defaults that the user overrode, and those of a solver whose type the user named."""
    void = tuple(
        name.removesuffix("pc_type" if name.endswith("pc_type") else "type")
        for name in chosen
        if name.endswith(("pc_type", "ksp_type"))
    )
    kept = {name: value for name, value in defaults.items() if not name.startswith(void)}
    kept.setdefault("ksp_type", "preonly")
    return {name: value for name, value in kept.items() if name.lower() not in chosen}
