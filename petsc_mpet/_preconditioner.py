"""Which parts of the method are redone when, and what is said about them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ._krylov import PCInfo, SolveCache
from ._method import (
    MAX_DRIFT,
    Counts,
    Method,
    Monolithic,
    Resort,
    fluid_drift,
    method_for,
    solid_drift,
)
from ._model import Model
from ._options import Settings
from ._petsc import Scope, has_package, null_space_checksums, read, version, write
from ._report import Indefinite
from ._system import Fingerprint, FrontEnd, Magnitudes, PresentMatrix, Role


class _Inputs(NamedTuple):
    fingerprint: Fingerprint
    model: Model
    form: str
    magnitudes: Magnitudes | None = None


class Preconditioner:
    """The solid's solvers and the fluid's, each kept for as long as it does well."""

    _latest: _Inputs
    _of_solid: _Inputs
    _of_fluid: _Inputs
    """What they were built for."""

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> None:
        self.front_end, self.settings = front_end, settings
        self.cache, self._null_spaces = SolveCache(), ()
        self._begin(pc, method_for(pc, front_end, settings))

    def _begin(self, pc: PETSc.PC, method: Method) -> None:
        self._method, self._resort = method, Resort(pc, self.front_end, self.settings, method)
        self._solid, self._fluid = self._parts = method.solid, method.fluid
        self._too_slow = False
        """Whether a solve has called for the last resort."""
        self._type, self._counts = "", Counts()
        self._drift = 0.0
        """The most by which the operator has moved since some solver was built."""
        self._set_up = object()

    def update(self, pc: PETSc.PC, model: Model, ksp_type: str, may_renew: bool = True) -> bool:
        """Follow the operator. Return False, and do nothing, if that takes a forbidden renewal."""
        try:
            return self._update(pc, model, ksp_type, may_renew)
        except Indefinite:
            if not self.front_end.fields.cross_diffusion or self._type != "triangular":
                raise
        why = "as the networks' equations are mixed, and their block is not definite"
        self._method.destroy()
        self._begin(pc, Monolithic(pc, self.front_end, self.settings, why))
        return self._update(pc, model, ksp_type, may_renew)

    def _update(self, pc: PETSc.PC, model: Model, ksp_type: str, may_renew: bool) -> bool:
        if self._too_slow and may_renew:
            self._method.destroy()
            self._begin(pc, self._resort.method(pc))
        operator, method = self.front_end.operator(pc), self._method
        new = _Inputs(method.fingerprint(operator), model, method.form_for(ksp_type))
        method.serve(pc)
        if (null_spaces := null_space_checksums(pc.getOperators()[0])) != self._null_spaces:
            self._null_spaces = null_spaces
            self.cache.clear(self.cache.size)
        same = new.form == self._type and self._is_the_latest(new.fingerprint)
        if not (same and model.is_near(self._latest.model, 0)) or self._counts.wants_renewal:
            with Scope() as scope:
                matrix, labels = self.front_end.assemble(operator, scope), method.condensation.labels
                if matrix.getSize() != operator.getSize():
                    labels = labels[~self.front_end.fields.mask(Role.MULTIPLIER)]
                present = PresentMatrix.of(matrix, labels)
                new, drifts = new._replace(magnitudes=present.magnitudes), self._drifts(new, same)
                if max(drifts) < np.inf or drifts[0] <= MAX_DRIFT:
                    if present.factors_since(self._of_solid.magnitudes)[0, 0] > 4:
                        drifts = np.inf, np.inf
                    elif present.factors_since(self._of_fluid.magnitudes).max() > 4:
                        drifts = drifts[0], np.inf
            if max(drifts) <= MAX_DRIFT:
                method.keep(pc, new.fingerprint)
            elif may_renew:
                new = self._renew(pc, new, ksp_type, with_solid=drifts[0] > MAX_DRIFT)
            else:
                return False
            self._drift = 0 if drifts[0] > MAX_DRIFT else max(x for x in drifts if x <= MAX_DRIFT)
            self._latest, self._set_up = new, object()
        self._version = version(operator)
        return True

    def renew(self, pc: PETSc.PC, ksp_type: str) -> None:
        self._counts.wants_renewal = True
        self.update(pc, self._latest.model, ksp_type)

    def prepare(self, pc: PETSc.PC, ksp_type: str, in_use: bool) -> None:
        """Before a solve, take the form for its Krylov method, and renew what has been slow."""
        slow = self._counts.wants_renewal or self._too_slow
        slow = slow and version(pc.getOperators()[1]) == self._version
        if not in_use and (slow or self._type != self._method.form_for(ksp_type)):
            self.update(pc, self._latest.model, ksp_type)
        self._method.check(ksp_type, self._type)

    def gives_up(self, count: int, expected: float) -> bool:
        """Whether a solve that has taken so many iterations should stop, and `renew`."""
        if self._drift:
            return count >= self._counts.patience()
        if self._type in ("triangular", "monolithic"):
            self._too_slow |= self._resort.is_needed(count, expected)
        return self._too_slow

    def record(self, count: int) -> None:
        self.gives_up(count, count)
        self._counts.record(count, lagged=self._drift > 0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        self._method.condensation.given_null_space = pc.getOperators()[0].getNullSpace()
        operator = self._method.operator
        write((operator.T if transpose else operator)(read(x)), y)

    def info(self, operator: PETSc.Mat, transpose: bool) -> PCInfo:
        """Return what the set-up has shown, as far as it holds for this operator."""
        layout, copy = self._method.layout, self._method.reduced_operator
        present = version(operator)
        current, inverse_norm = present == self._version, max(x.inverse_norm for x in self._parts)
        gives_up = self.gives_up if current else None
        pc = self._method.reduced_pc.T if transpose else self._method.reduced_pc
        info = PCInfo(layout, inverse_norm, None, None, self._set_up, present, current, gives_up)
        if copy and current and (copy.transposable or not transpose):
            return replace(info, reduced_operator=copy, reduced_pc=pc)
        return info

    def failed(self, flexible: bool) -> bool:
        return any(part.failed(flexible) for part in self._parts)

    def warnings(self) -> dict[str, str]:
        return self._solid.report.warnings | self._fluid.report.warnings

    def view(self, viewer: PETSc.Viewer) -> None:
        parameters = [f"  {line}" for line in self._latest.model.describe()]
        lines = [f"type: {self._type}", f"fields: {self.front_end.fields.description}"]
        lines += ["parameters:" if parameters else "parameters: from the operator", *parameters]
        if self._drift:
            lines.append(f"solvers: kept from an earlier operator, at a drift of {self._drift:.2g}")
        if not has_package("hypre"):
            lines.append("multigrid: GAMG in place of BoomerAMG, as this PETSc has no hypre")
        for line in lines + self._solid.report.lines + self._fluid.report.lines:
            viewer.printfASCII(line + "\n")
        for ksp in self._solid.made + self._fluid.made:
            ksp.view(viewer)

    def destroy(self) -> None:
        self._method.destroy()

    def _is_the_latest(self, ours: Fingerprint) -> bool:
        theirs, method = self._latest.fingerprint, self._method
        return ours.same_solid(theirs, method.diagonal) and ours.same_fluid(
            theirs, method.diagonal, method.condensation.labels
        )

    def _drifts(self, new: _Inputs, same_operator: bool) -> tuple[float, float]:
        """Return the solid's and the fluid's; infinity for what has to be renewed anyway."""
        if new.form != self._type:
            return np.inf, np.inf
        method, ours, theirs = self._method, new.fingerprint, self._of_solid.fingerprint
        same_conditions = ours.same_rows(self._latest.fingerprint, method.layout.fixed)
        solid, forced = 0.0, self._counts.wants_renewal or not same_conditions
        if not ours.same_solid(theirs, method.diagonal):
            solid = np.inf if forced else solid_drift(ours, theirs, method.operator)
        # Parameters that change without the operator have to be held against it.
        restated = not new.model.is_near(self._of_fluid.model, MAX_DRIFT)
        if solid > MAX_DRIFT or forced or restated or same_operator:
            return solid, np.inf
        return solid, fluid_drift(ours, self._of_fluid.fingerprint, method.operator, method.layout)

    def _renew(self, pc: PETSc.PC, new: _Inputs, ksp_type: str, with_solid: bool) -> _Inputs:
        if self._counts.wants_choice:
            self._counts = Counts()
            for part in self._parts:
                part.findings.clear()
        if with_solid:
            self._solid.destroy()
        self._fluid.destroy()
        self._type, self._counts.wants_renewal = new.form, False
        self._of_fluid = new = new._replace(fingerprint=self._method.update(pc, *new[:3]))
        self._of_solid = new if with_solid else self._of_solid
        self._method.check(ksp_type, new.form)
        return new
