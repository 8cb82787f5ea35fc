"""Making the next `SetUp` of a preconditioner, reusing parts of the previous one.

If no solver has to be rebuilt, `keep_solvers` only updates the records and the copy of the matrix.
Otherwise `dismantle` destroys the outdated solvers, and `build` makes their replacements.
Destroying comes first, so that two sets of solvers never take memory at the same time.

The solvers form two groups: "solid" is the solver of the displacement block, and "fluid" is all
other solvers. An `Observation` caches what has been read from the matrix in this update.
"""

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
from .set_up import Baseline, LatestOperator, Request, Scopes, SetUp


@dataclass(frozen=True)
class _Choices:
    """The kind of solver that each block of one group has got, so a rebuild can skip the trials."""

    decisions: dict[str, Any] = field(default_factory=dict)
    diagonal: NDArray | None = None
    """The magnitudes of the matrix's diagonal at the time of those trials."""


@dataclass(frozen=True)
class Reusable:
    """The parts of a set-up that a rebuild keeps. The default value keeps nothing."""

    scopes: Scopes = field(default_factory=Scopes)
    method: Method | None = None
    fallback: Fallback | None = None
    """If `method` is None and this is not, the next set-up uses this fallback's method."""
    solid: tuple[SolidSolver | None, Baseline, Drift] | None = None
    """If the solid group is kept: its solver, the matrix that it was built for, and its drift."""
    solid_choices: _Choices = _Choices()
    fluid_choices: _Choices = _Choices()


def dismantle(set_up: SetUp, surveyed: Survey, rebuild: Rebuild) -> Reusable:
    """Destroy the solvers that `rebuild` replaces, and return the parts that are kept."""
    scopes, solvers = set_up.scopes, set_up.solvers
    if rebuild >= Rebuild.FALLBACK:
        scopes.destroy()
        return Reusable(scopes, fallback=set_up.fallback if rebuild is Rebuild.FALLBACK else None)

    scopes.copy.destroy()
    scopes.fluid.destroy()
    reusable = Reusable(scopes, set_up.method)
    if rebuild in (Rebuild.FLUID_SOLVERS, Rebuild.ALL_SOLVERS):
        choices = _Choices(solvers.fluid.choices, set_up.fluid_baseline.diagonal_at_choice)
        reusable = replace(reusable, fluid_choices=choices)
    if rebuild < Rebuild.ALL_SOLVERS:
        return replace(
            reusable, solid=(solvers.solid, set_up.solid_baseline, surveyed.change.solid)
        )

    scopes.solid.destroy()
    if rebuild is Rebuild.ALL_SOLVERS and solvers.solid:
        choices = _Choices(solvers.solid.solvers.choices, set_up.solid_baseline.diagonal_at_choice)
        reusable = replace(reusable, solid_choices=choices)
    return reusable


def build(
    request: Request, reusable: Reusable, observation: Observation | None, scope: Scope
) -> SetUp:
    """Return a set-up with new solvers for all that `reusable` lacks.

    `observation` is the survey's, if there was one. It is used only if the method is kept too.
    `scope` owns the temporary PETSc objects.

    If the networks' block turns out to be indefinite and has cross-diffusion, the triangular block
    form is replaced by the monolithic method.
    """
    pc, config, scopes, method = request.pc, request.config, reusable.scopes, reusable.method
    if method is None and reusable.fallback:
        method, observation = reusable.fallback.method(pc, config, scopes.method), None
    elif method is None:
        front_end = front_end_for(pc, config.settings)
        method, observation = method_for(pc, front_end, config, scopes.method), None
    try:
        return _build_with_method(
            request, method, reusable, observation or method.observe(pc, None, scope)
        )
    except Indefinite:
        is_triangular = method.form_for(request.ksp_type) == "triangular"
        if not (method.front_end.fields.cross_diffusion and is_triangular):
            raise
    scopes.destroy()
    why = "as the networks have cross-diffusion, and their block is not definite"
    method = Monolithic(pc, method.front_end, config, scopes.method, why)
    return _build_with_method(request, method, Reusable(scopes), method.observe(pc, None, scope))


def _build_with_method(
    request: Request, method: Method, reusable: Reusable, observation: Observation
) -> SetUp:
    pc, config, scopes = request.pc, request.config, reusable.scopes
    model, form = request.model(method.front_end), method.form_for(request.ksp_type)
    check_finite(observation)
    check_rows(observation, pc.getOperators()[0].getNullSpace())
    magnitudes, dirichlet_diagonal = (
        observation.entries.magnitudes,
        observation.diagonal * observation.fixed,
    )

    kept, solid_baseline, solid_drift = reusable.solid or (None, None, Drift())
    solid = kept or method.new_group(pc, config, scopes.solid, reusable.solid_choices.decisions)
    fluid = method.new_group(pc, config, scopes.fluid, reusable.fluid_choices.decisions)
    with supplied(config.prefix + "mpet_", config.inner):
        solvers, copy = method.build(Task(pc, observation, model, form, solid, fluid))

    fingerprint = observation.fingerprint
    if solvers.probe is not None:
        fingerprint = replace(observation, probe=solvers.probe).fingerprint

    def baseline(choices: _Choices) -> Baseline:
        at_choice = magnitudes.diagonal if choices.diagonal is None else choices.diagonal
        return Baseline(fingerprint, magnitudes, dirichlet_diagonal, at_choice, model)

    of_fluid = baseline(reusable.fluid_choices)
    if kept is None or solid_baseline is None:
        shares_baseline = reusable.solid_choices.diagonal is reusable.fluid_choices.diagonal
        solid_baseline = of_fluid if shares_baseline else baseline(reusable.solid_choices)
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
        latest=LatestOperator(
            observation.version, fingerprint, observation.diagonal, null_spaces, model, solid_drift
        ),
        scopes=scopes,
    )


def keep_solvers(set_up: SetUp, request: Request, surveyed: Survey) -> SetUp:
    """Return the set-up with the same solvers, updated for the request's matrix and options."""
    change, observation = surveyed.change, surveyed.observation
    if change.is_lagged:
        return replace(set_up, config=request.config)
    latest, copy = (
        replace(set_up.latest, version=observation.version, model=surveyed.model),
        set_up.copy,
    )
    if change.operator:
        readings = (
            observation.version,
            observation.fingerprint,
            observation.diagonal,
            surveyed.null_spaces,
            surveyed.model,
        )
        latest = LatestOperator(*readings, change.solid, change.fluid)
        copy = copy and _updated_copy(
            copy, set_up.method, set_up.solvers, observation, set_up.scopes.copy
        )
    if request.config is set_up.config and latest.version == set_up.latest.version:
        return set_up
    return replace(set_up, config=request.config, latest=latest, copy=copy)


def _updated_copy(
    copy: ReducedOperator, method: Method, solvers: Solvers, observation: Observation, scope: Scope
) -> ReducedOperator | None:
    """Return the copy of the matrix without its Dirichlet rows, with the present entries.

    The old copy is refilled, unless the matrix has changed its sparsity pattern or lost its
    symmetry. A new copy is then made.
    """
    if refill(
        copy, observation.matrix, observation.fingerprint, solvers.layout, observation.diagonal
    ):
        return copy
    scope.destroy()
    new = method.copy_free_rows(observation, solvers.layout)
    return new and scope.own(new)
