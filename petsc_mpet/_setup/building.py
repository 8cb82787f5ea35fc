"""Making the next `SetUp`, from what the policy lets stay of the previous one."""

from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from .._diagnosis import check_finite, check_rows
from .._frontends import front_end_for
from .._method import Fallback, Method, Monolithic, SolidSolver, Solvers, Task, method_for
from .._petsc import Scope, null_space_checksums, supplied
from .._policy import Drift, Rebuild
from .._report import Indefinite
from .._system import Observation, ReducedOperator, refill
from .change import Survey
from .set_up import Baseline, Latest, Request, Scopes, SetUp


@dataclass(frozen=True)
class _Choices:
    """The decisions of one group of solvers, and the diagonal on which they were made."""

    decisions: dict[str, Any] = field(default_factory=dict)
    diagonal: NDArray | None = None


@dataclass(frozen=True)
class Remains:
    """What outlasts a rebuild. The rest is freed first, so that it does not double the memory."""

    scopes: Scopes = field(default_factory=Scopes)
    method: Method | None = None
    fallback: Fallback | None = None
    """If there is no method, this gives the next one."""
    solid: tuple[SolidSolver | None, Baseline, Drift] | None = None
    solid_choices: _Choices = _Choices()
    fluid_choices: _Choices = _Choices()


def dismantle(set_up: SetUp, found: Survey, rebuild: Rebuild) -> Remains:
    """Destroy the solvers that are to be rebuilt, and return the rest."""
    scopes, solvers = set_up.scopes, set_up.solvers
    if rebuild >= Rebuild.FALLBACK:
        scopes.destroy()
        return Remains(scopes, fallback=set_up.fallback if rebuild is Rebuild.FALLBACK else None)

    scopes.copy.destroy()
    scopes.fluid.destroy()
    remains = Remains(scopes, set_up.method)
    if rebuild in (Rebuild.FLUID_SOLVERS, Rebuild.ALL_SOLVERS):
        choices = _Choices(solvers.fluid.choices, set_up.fluid_baseline.diagonal_at_choice)
        remains = replace(remains, fluid_choices=choices)
    if rebuild < Rebuild.ALL_SOLVERS:
        return replace(remains, solid=(solvers.solid, set_up.solid_baseline, found.change.solid))

    scopes.solid.destroy()
    if rebuild is Rebuild.ALL_SOLVERS and solvers.solid:
        choices = _Choices(solvers.solid.solvers.choices, set_up.solid_baseline.diagonal_at_choice)
        remains = replace(remains, solid_choices=choices)
    return remains


def build(request: Request, remains: Remains, seen: Observation | None, scope: Scope) -> SetUp:
    """Return a set-up with new solvers. `seen` has readings of the operator by `remains.method`."""
    pc, config, scopes, method = request.pc, request.config, remains.scopes, remains.method
    if method is None and remains.fallback:
        method, seen = remains.fallback.method(pc, config, scopes.method), None
    elif method is None:
        front_end = front_end_for(pc, config.settings)
        method, seen = method_for(pc, front_end, config, scopes.method), None
    try:
        return _with_method(request, method, remains, seen or method.observe(pc, None, scope))
    except Indefinite:
        is_triangular = method.form_for(request.ksp_type) == "triangular"
        if not (method.front_end.fields.cross_diffusion and is_triangular):
            raise
    scopes.destroy()
    why = "as the networks' equations are mixed, and their block is not definite"
    method = Monolithic(pc, method.front_end, config, scopes.method, why)
    return _with_method(request, method, Remains(scopes), method.observe(pc, None, scope))


def _with_method(request: Request, method: Method, remains: Remains, seen: Observation) -> SetUp:
    pc, config, scopes = request.pc, request.config, remains.scopes
    model, form = request.model(method.front_end), method.form_for(request.ksp_type)
    check_finite(seen)
    check_rows(seen, pc.getOperators()[0].getNullSpace())
    magnitudes, conditions = seen.entries.magnitudes, seen.diagonal * seen.fixed

    kept, solid_baseline, solid_drift = remains.solid or (None, None, Drift())
    solid = kept or method.new_group(pc, config, scopes.solid, remains.solid_choices.decisions)
    fluid = method.new_group(pc, config, scopes.fluid, remains.fluid_choices.decisions)
    with supplied(config.prefix + "mpet_", config.inner):
        solvers, copy = method.build(Task(pc, seen, model, form, solid, fluid))

    fingerprint = seen.fingerprint
    if solvers.probe is not None:
        fingerprint = replace(seen, probe=solvers.probe).fingerprint

    def baseline(choices: _Choices) -> Baseline:
        at_choice = magnitudes.diagonal if choices.diagonal is None else choices.diagonal
        return Baseline(fingerprint, magnitudes, conditions, at_choice, model)

    of_fluid = baseline(remains.fluid_choices)
    if kept is None or solid_baseline is None:
        is_alike = remains.solid_choices.diagonal is remains.fluid_choices.diagonal
        solid_baseline = of_fluid if is_alike else baseline(remains.solid_choices)
    null_spaces = null_space_checksums(pc.getOperators()[0])
    return SetUp(
        config=config,
        method=method,
        form=form,
        fallback=Fallback(pc, config, method, form, solvers),
        solvers=solvers,
        copy=copy and scopes.copy.own(copy),
        solid_baseline=solid_baseline,
        fluid_baseline=of_fluid,
        latest=Latest(seen.version, fingerprint, seen.diagonal, null_spaces, model, solid_drift),
        scopes=scopes,
    )


def keep_solvers(set_up: SetUp, request: Request, found: Survey) -> SetUp:
    """Return the set-up for the request's operator, with the same solvers."""
    change, seen = found.change, found.seen
    if change.is_locked:
        return replace(set_up, config=request.config)
    latest, copy = replace(set_up.latest, version=seen.version, model=found.model), set_up.copy
    if change.operator:
        readings = seen.version, seen.fingerprint, seen.diagonal, found.null_spaces, found.model
        latest = Latest(*readings, change.solid, change.fluid)
        copy = copy and _present_copy(copy, set_up.method, set_up.solvers, seen, set_up.scopes.copy)
    if request.config is set_up.config and latest.version == set_up.latest.version:
        return set_up
    return replace(set_up, config=request.config, latest=latest, copy=copy)


def _present_copy(
    copy: ReducedOperator, method: Method, solvers: Solvers, seen: Observation, scope: Scope
) -> ReducedOperator | None:
    """Refill the copy of the free rows, or make a new one if its pattern or symmetry is gone."""
    if refill(copy, seen.matrix, seen.fingerprint, solvers.layout, seen.diagonal):
        return copy
    scope.destroy()
    new = method.copy_free_rows(seen, solvers.layout)
    return new and scope.own(new)
