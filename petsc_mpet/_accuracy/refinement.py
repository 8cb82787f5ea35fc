"""Cycles of GMRES from the true residual, until each field's estimated error is small."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .estimate import Amplification
from .gmres import Cycle
from .history import History
from .system import System

_Reason = PETSc.KSP.ConvergedReason

PROMISE = 100
"""Each field's relative error stays below this multiple of rtol."""
# The estimate aims lower, as it cannot know of slow modes that have not shown yet.
_SAFETY = 4
# Weights need a positive target, and the loosest Newton step still has to be a step.
_TARGETS = 1e-30, 1e-2
# A residual within this factor of a sample of its rounding error cannot be told from one.
_ROUNDING_SPREAD = 3
# Errors below this fraction of the largest field, in energy, may be lost in rounding.
_NEAR_ROUNDING = 1e-12
# Forces are second derivatives, so a displacement that is right leaves this multiple of its
# tolerance unbalanced at most. More is a sign of modes that the preconditioner hardly moves.
_UNBALANCED = 1e4
# With a less precise recurrence the PC is not linear, or the operator has changed.
_LINEAR = 1e-8
# Cycles in a row that gain less than a tenth, after which none will.
_IDLE_CYCLES = 3
# Newton's method may ask for less than our estimate of rounding. A step of zero would stall it.
_NEWTON_ITERATIONS = 2


@dataclass
class Experience:
    """What solves with one operator have shown, for the next ones."""

    amplification: Amplification | None = None
    precision: float | None = None
    """How far the recurrence has strayed from the true residual, relative to the first one."""
    version: object = None
    """The state of the operator at that time."""
    history: History | None = None
    rounding: tuple[NDArray, NDArray] | None = None
    """The fields' magnitudes, and the rounding of the preconditioned residual at those."""


class Base(Protocol):
    """The state of a SNES, from which it will subtract the solution."""

    values: NDArray
    final: bool
    """Whether the difference is the result. A Newton step has to be right in itself too."""

    def clear(self) -> NDArray | None:
        """Zero all but the Dirichlet values and return the new right-hand side, if possible."""


@dataclass(frozen=True)
class Limits:
    rtol: float
    atol: float
    iterations: int
    restart: int
    history: int
    """How many earlier corrections may be kept."""


Monitor = Callable[[float, NDArray, Callable[[], NDArray]], None]
"""Called after each iteration with the residual's norm, the estimates and a way to the iterate."""


class Refinement:
    """Improves `x`. `run` returns PETSc's reason, and leaves `errors` and any `failure`."""

    failure: str | None = None

    def __init__(
        self,
        system: System,
        b: NDArray,
        x: NDArray,
        base: Base | None,
        limits: Limits,
        experience: Experience,
        monitor: Monitor,
    ) -> None:
        self.x, self._b, self._base = x, b, base
        self._system, self._limits = system, limits
        self._experience, self._monitor = experience, monitor
        self._target = np.clip(PROMISE / _SAFETY * limits.rtol, *_TARGETS)
        self._iterations = 0
        self._fewest = 0 if base is None or base.final else _NEWTON_ITERATIONS
        self._scales = np.sqrt(system.layout.stiffness)
        self._floor = np.zeros(len(system.fields))
        self._known = experience.amplification or Amplification(self._scales)

    def learn_from(self, earlier: NDArray, z: NDArray) -> None:
        """Take in how far x and z have moved since an earlier iterate of another method."""
        system = self._system
        before = system.precondition(self._b - system.multiply(earlier))
        moved, dropped = system.norms(self.x - earlier), system.norms(before - z)
        if np.isfinite(dropped).all():
            self._known = self._known.including(moved[None], dropped[None], 1 / self._target)

    def run(self, r: NDArray, z: NDArray) -> int:
        """Start from the true residual of `x` and its preconditioned image."""
        try:
            return self._run(r, z)
        except FloatingPointError:
            return _Reason.DIVERGED_NANORINF

    def _run(self, r: NDArray, z: NDArray) -> int:
        experience, best, idle = self._experience, None, 0
        if experience.history is not None:
            experience.history.begin_solve()
        self._measure(z, restarted=False)
        while True:
            if self._guess_is_in_the_way() and self._start_from_zero():
                r, z, best = self._b, self._system.precondition(self._b), None
                self._measure(z, restarted=False)
                self._count(lambda: self.x)
            if self._is_done() and self._forces_balance(r):
                return self._verdict()

            if best is not None:
                idle = 0 if self._excess(best) > 1.1 * self._excess(self._residuals) else idle + 1
                self._count(lambda: self.x)
            if idle == _IDLE_CYCLES:
                self._floor = np.maximum(self._floor, self._residuals)
                return self._verdict()
            if self._iterations >= self._limits.iterations:
                self._explain("ksp_max_it was reached")
                return _Reason.DIVERGED_MAX_IT

            opening, first = best is None, self._residuals
            best = best if idle else first
            expected = self._improve(z, with_history=opening)
            trusted = (
                experience.precision is not None
                and experience.precision * self._excess(first) < 0.1
            )
            if trusted and self._is_done() and not self._guess_is_in_the_way():
                return self._verdict()

            r = self._b - self._system.multiply(self.x)
            z = self._system.precondition(r)
            self._measure(z, restarted=True)
            if opening:
                strayed = self._system.norms(z - expected)
                experience.precision = self._excess(strayed) / self._excess(first)
                if experience.precision > _LINEAR:
                    experience.history = None

    def _improve(self, z: NDArray, with_history: bool) -> NDArray:
        """Correct x, and return its preconditioned residual as the recurrence has it."""
        system, experience = self._system, self._experience
        if with_history and experience.history is not None:
            correction, z = experience.history.project(system, z, self._allowed)
            self.x = self.x + correction
            self._measure(z, restarted=False)
            if self._is_done():
                return z
        correction, left = self._cycle(z)
        self.x = self.x + correction
        if self._limits.history > 1 and correction.any():
            experience.history = experience.history or History(self._limits.history, system)
            experience.history.add(system, correction, z - left, self._allowed)
        return left

    def _cycle(self, z: NDArray) -> tuple[NDArray, NDArray]:
        limits, experience, first = self._limits, self._experience, self._residuals
        cycle = Cycle(self._system, z, self._origins(), self._allowed, limits.restart)
        known = self._known
        while True:
            cycle.step(self._allowed)
            residuals = cycle.residual_norms()
            reduction = self._excess(first) / max(self._excess(residuals), 1e-300)
            self._known = known.including(*cycle.secants(), reduction)
            self._judge(residuals, cycle.sizes())
            self._count(lambda: self.x + cycle.correction())
            spent = cycle.is_spent(self._allowed) or self._iterations >= limits.iterations
            astray = reduction * (experience.precision or 0) > 10
            if self._is_done() or spent or astray:
                experience.amplification = self._known
                return cycle.correction(), cycle.residual()

    def _count(self, iterate: Callable[[], NDArray]) -> None:
        self._iterations += 1
        self._monitor(self.residual_norm, self.errors, iterate)

    def _origins(self) -> NDArray:
        """Return the vectors whose fields have to be right."""
        if self._base is None:
            return self.x[None]
        result = self.x - self._base.values
        return result[None] if self._base.final else np.array([result, self.x])

    def _measure(self, z: NDArray, restarted: bool) -> None:
        system = self._system
        residuals = system.norms(z)
        if not np.isfinite(residuals).all():
            raise FloatingPointError
        norms = np.min([system.norms(origin + z) for origin in self._origins()], axis=0)
        summed = np.abs(self.x) if self._base is None else np.hypot(self.x, self._base.values)
        self._magnitudes = system.norms(summed)
        self._judge(residuals, norms)
        largest = (self._magnitudes * self._scales).max()
        faint = self._target * norms * self._scales < _NEAR_ROUNDING * largest
        if (restarted or faint.any()) and not self._is_done():
            self._floor = _ROUNDING_SPREAD * self._rounding(summed)
            self._judge(residuals, norms)

    def _rounding(self, summed: NDArray) -> NDArray:
        """Return each field's part of the preconditioned residual that is rounding alone."""
        system, experience, magnitudes = self._system, self._experience, self._magnitudes
        if experience.rounding is not None:
            earlier, rounding = experience.rounding
            least = _NEAR_ROUNDING * (magnitudes * self._scales).max() / self._scales
            if (np.abs(magnitudes - earlier) <= np.minimum(magnitudes, earlier) + least).all():
                return rounding
        experience.rounding = magnitudes, system.norms(system.precondition(system.rounding(summed)))
        return experience.rounding[1]

    def _judge(self, residuals: NDArray, norms: NDArray) -> None:
        """Take in the fields' preconditioned residuals and norms."""
        self._residuals, self._norms = residuals, norms
        # A field that is exactly zero so far asks for nothing.
        largest = (np.maximum(norms, residuals) * self._scales).max() or 1
        sizes = np.where(norms > 0, norms, largest / self._scales)
        allowed = self._known.allowed_residuals(self._target * sizes)
        self._allowed = np.maximum(allowed, self._floor * np.sqrt(len(norms)))

    def _excess(self, residuals: NDArray) -> float:
        return float(np.linalg.norm(residuals / self._allowed))

    @property
    def residual_norm(self) -> float:
        return float(np.linalg.norm(self._residuals))

    @property
    def errors(self) -> NDArray:
        """Each field's estimated relative error."""
        return self._absolute_errors() / np.where(self._norms > 0, self._norms, np.inf)

    def _absolute_errors(self) -> NDArray:
        # Rounding is not made of the slowest modes, as what GMRES leaves is.
        significant = (self._residuals - self._floor * np.sqrt(len(self._floor))).clip(0)
        rounding = np.maximum(self._residuals - significant, self._floor / _ROUNDING_SPREAD)
        return np.maximum(
            self._known.errors(significant), np.sqrt(self._known.overall) * rounding / 2
        )

    def _is_done(self) -> bool:
        within = self._excess(self._residuals) <= 1 and self._iterations >= self._fewest
        return within or self.residual_norm < self._limits.atol

    def _forces_balance(self, r: NDArray) -> bool:
        """Hold the solid's true residual against its forces, and raise κ if it is too large."""
        system = self._system
        if not system.layout.has_solid or self.residual_norm < self._limits.atol:
            return True
        allowed, unbalanced = min(_UNBALANCED * self._target, 0.1), system.norms(r)[0]
        if unbalanced <= allowed * system.norms(self._b)[0]:
            return True
        whole = self._origins()[0]
        solid = np.where(np.arange(len(whole)) < system.fields[0].stop, whole, 0)
        forces = sum(system.norms(system.multiply(x))[0] for x in (solid, whole - solid))
        allowed *= forces
        if unbalanced > allowed:
            summed = np.abs(whole) + np.abs(self.x)
            allowed += 10 * _ROUNDING_SPREAD * system.norms(system.rounding(summed))[0]
        excess = self._excess(self._residuals)
        if unbalanced <= allowed or not excess:
            return True
        raised = 2 * unbalanced / allowed / excess
        known = self._known
        self._known = replace(
            known, overall=raised * known.overall, by_field=raised * known.by_field
        )
        self._judge(self._residuals, self._norms)
        return False

    def _guess_is_in_the_way(self) -> bool:
        """Whether the result is so much smaller than the guess that subtracting loses it."""
        if self._base is None or not self._base.final:
            return False
        lost = _NEAR_ROUNDING * self._system.norms(self._base.values * self._system.free)
        return bool((lost > np.maximum(self._target * self._norms, self._floor / 100)).any())

    def _start_from_zero(self) -> bool:
        assert self._base is not None
        b = self._base.clear()
        if b is not None:
            self._b, self.x, self._floor = b, np.zeros_like(b), np.zeros_like(self._floor)
        return b is not None

    def _verdict(self) -> int:
        """Return the reason, once no more can or need be done."""
        if self.residual_norm < self._limits.atol:
            return _Reason.CONVERGED_ATOL
        tolerance = PROMISE * self._limits.rtol
        if self.errors.max() <= tolerance:
            return _Reason.CONVERGED_RTOL
        # A field that is zero beside the others has only rounding to show.
        scale = self._norms if self._base is None or self._base.final else self._magnitudes
        negligible = tolerance * (scale * self._scales).max() / self._scales
        if (self._absolute_errors() <= negligible).all():
            return _Reason.CONVERGED_ATOL
        self._explain(
            "the iteration gains nothing more. The system may be singular, so that it needs a "
            "boundary condition or its nullspace, or rounding may not allow this ksp_rtol"
        )
        return _Reason.DIVERGED_BREAKDOWN

    def _explain(self, cause: str) -> None:
        worst = int(self.errors.argmax())
        self.failure = (
            f"{self._system.layout.names[worst]} has an estimated relative error of "
            f"{self.errors[worst]:.0e}, where {PROMISE * self._limits.rtol:.0e} was asked, "
            f"and {cause}"
        )
