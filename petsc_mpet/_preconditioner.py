"""Which parts of the method are redone when, and what is said about them."""

from petsc4py import PETSc

from ._krylov import PCInfo, SolveCache
from ._method import Composition, check_method, form_for
from ._model import Model
from ._options import Settings
from ._petsc import Scope, has_package, read, version, write
from ._solvers import IDENTITY
from ._system import Fingerprint, FrontEnd, Role


class Preconditioner:
    """The solid's solvers, which last while its block does, and the fluid's, which are cheap."""

    _model: Model

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> None:
        self.front_end, self.settings = front_end, settings
        self._scope, self.cache = Scope(), SolveCache()
        self._method = Composition(pc, front_end, settings, self._scope)
        self._solid, self._fluid = self._parts = self._method.solid, self._method.fluid
        self._fingerprint: Fingerprint | None = None
        self._type = ""

    def update(self, pc: PETSc.PC, model: Model, ksp_type: str) -> None:
        """Redo what depends on anything that has changed since the last call."""
        operator, condensation = self.front_end.operator(pc), self._method.condensation
        solid = (condensation.labels == 0) & condensation.has(Role.DISPLACEMENT)
        fingerprint, self._version = Fingerprint(operator, solid), version(operator)
        if self._drop_what_is_outdated(fingerprint, model, self._type_for(ksp_type)):
            self._check(ksp_type, symmetric=True)
            self._method.update(pc, fingerprint, model, self._type)
            self._check(ksp_type, condensation.is_symmetric)
            self._fingerprint = fingerprint

    def match_ksp_type(self, pc: PETSc.PC, ksp_type: str, in_use: bool) -> None:
        """Take the form for this Krylov method, unless the user has chosen one or it is in use."""
        if not in_use and self._type != self._type_for(ksp_type):
            self.update(pc, self._model, ksp_type)
        self._check(ksp_type, self._method.condensation.is_symmetric)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        operator = self._method.operator
        write((operator.T if transpose else operator)(read(x)), y)

    def info(self, operator: PETSc.Mat, transpose: bool) -> PCInfo:
        """Return what the set-up has shown, as far as it holds for this operator."""
        present, layout, copy = (
            version(operator),
            self._method.layout,
            self._method.reduced_operator,
        )
        current, inverse_norm = present == self._version, max(x.inverse_norm for x in self._parts)
        if not (copy and current and (copy.transposable or not transpose)):
            copy = None
        return PCInfo(layout, inverse_norm, copy, layout, present, current)

    def failed(self, flexible: bool) -> bool:
        return any(part.failed(flexible) for part in self._parts)

    def warnings(self) -> dict[str, str]:
        return self._solid.report.warnings | self._fluid.report.warnings

    def view(self, viewer: PETSc.Viewer) -> None:
        parameters = [f"  {line}" for line in self._model.describe()]
        lines = [f"type: {self._type}", f"fields: {self.front_end.fields.description}"]
        lines += ["parameters:" if parameters else "parameters: from the operator", *parameters]
        if not has_package("hypre"):
            lines.append("multigrid: GAMG in place of BoomerAMG, as this PETSc has no hypre")
        for line in lines + self._solid.report.lines + self._fluid.report.lines:
            viewer.printfASCII(line + "\n")
        for ksp in self._solid.made + self._fluid.made:
            ksp.view(viewer)

    def destroy(self) -> None:
        self._scope.destroy()

    def _check(self, ksp_type: str, symmetric: bool) -> None:
        check_method(ksp_type, self._method.is_triangular(self._type), symmetric)

    def _type_for(self, ksp_type: str) -> str:
        return self.settings.type or form_for(ksp_type)

    def _drop_what_is_outdated(self, new: Fingerprint, model: Model, kind: str) -> bool:
        """Return whether anything was."""
        old, method = self._fingerprint, self._method
        if old is None or kind != self._type or not new.same_solid(old, method.diagonal):
            self._solid.destroy()
        elif model.describe() == self._model.describe() and new.same_fluid(
            old, method.diagonal, method.condensation.labels
        ):
            return False
        self._fluid.destroy()
        method.operator, method.reduced_operator = IDENTITY, None  # Frees their arrays.
        self._type, self._model = kind, model
        return True
