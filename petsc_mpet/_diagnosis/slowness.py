"""Name the likely cause of a slow solve, from the measurements of the preconditioner's set-up.

The set-up measures the solver of a block by its *steps*: the number of GMRES iterations that the
solver needs to remove 99% of a random error in that block. The block with the most steps is the
first suspect.
"""

from math import inf

from mpi4py import MPI

from .._petsc import allreduce
from .._report import BlockRecord
from .._system import Fields, Role

SLOW_SOLVE = 100
"""A solve that takes more iterations than this gets a warning."""

# A block solver that needs more steps than this is blamed. A solve takes about three iterations for
# each step of its worst block solver.
_SLOW_BLOCK_STEPS = 8

# With fewer displacement nodes per pressure node than this, the element pair is taken to be
# unstable. Inf-sup stable pairs have at least 1.25, and equal-order pairs have 1.
_MIN_STABLE_NODE_RATIO = 1.2

_REMEDIES = {
    "displacement": "Look for flat cells, penalties, stiff fibres, or a large lambda without a "
    "total pressure. With the memory for it, try mpet_displacement_pc_type cholesky.",
    "networks": "Look for flat cells or a strongly anisotropic conductivity. With the memory for "
    "it, try mpet_network_pc_type lu.",
    "fluxes": "Look for flat cells or a strongly anisotropic conductivity. With the memory for it, "
    "try mpet_flux_pc_type cholesky.",
}


def likely_cause(
    comm: MPI.Intracomm,
    blocks: list[BlockRecord],
    fields: Fields,
    form: str,
    is_lagged: bool,
    only_if_measured: bool,
) -> str | None:
    """Return sentences that name the likely cause of a slow solve, and what to try.

    `form` is the preconditioner's type, such as "triangular". `is_lagged` says that PETSc has
    skipped the set-up although the operator has changed. If no measurement points to a cause, the
    result is a guess, or None with `only_if_measured`.
    """
    if is_lagged:
        return (
            "The preconditioner was built for an earlier operator, since ksp_reuse_preconditioner "
            "or snes_lag_preconditioner is set. Remove that option: MPETPC itself reuses the "
            "solvers that still work."
        )
    if weak := [x for x in blocks if x.is_weak or (x.steps or 0) > _SLOW_BLOCK_STEPS]:
        worst = max(weak, key=lambda block: block.steps or 0)
        remedy = _REMEDIES.get(worst.name, "Try a larger pc_mpet_max_factor_size.")
        if worst.solver.endswith(("by option", "with options")):
            remedy = "Try removing the options that you have set for that block."
        finding = (
            "does not reduce a random error at all"
            if worst.steps == inf
            else f"needs {worst.steps:.3g} GMRES steps to remove 99% of a random error"
        )
        return (
            f"The weak block is the {worst.name}: its solver ({worst.solver}) {finding}, whereas a "
            f"good solver removes 99% in under 6 steps. {remedy}"
        )
    if not fields.not_mpet and (pair := _unstable_pair(comm, fields)):
        return pair
    return None if only_if_measured else _guess(blocks, form)


def _unstable_pair(comm: MPI.Intracomm, fields: Fields) -> str | None:
    """Return a message if the displacement has too few nodes for an inf-sup stable pair."""
    if not fields.count(Role.DISPLACEMENT):
        return None
    # `pressure` is the total pressure if there is one, and otherwise the first network.
    solid, pressure = fields.members[:2]
    unknowns, nodes = allreduce(comm, [solid.rows.size, len(pressure.rows)])
    if (ratio := unknowns / fields.dimension / nodes) >= _MIN_STABLE_NODE_RATIO:
        return None
    return (
        f"The element pair of the displacement and {pressure.name} is probably not inf-sup stable: "
        f"it has {ratio:.2g} displacement nodes for each pressure node, as equal orders such as "
        "P1-P1 do. Raise the displacement's degree, as in Taylor-Hood P2-P1, or stabilise the "
        "pressure."
    )


def _guess(blocks: list[BlockRecord], form: str) -> str:
    """Return the most plausible cause when no measured block solver is slow."""
    if form in ("diagonal", "naive"):
        return (
            f"pc_mpet_type {form} takes at least twice the iterations of triangular. Use MPETKSP "
            "or gmres with pc_mpet_type triangular."
        )
    if unmeasured := [x.name for x in blocks if x.steps is None and "option" in x.solver]:
        return f"The weak block may be the {unmeasured[0]}. Try removing your options for it."
    if form == "monolithic":
        return (
            "The monolithic cycle reduces a random error well, so a few slow modes probably "
            "remain. Look for flat cells, strong penalties, convection or wave terms."
        )
    return (
        "The solver of each block is good, so the weak block is probably the approximate Schur "
        "complement of the pressures. That happens with stiff fibres, thin solids and strong "
        "convection. Try pc_mpet_type monolithic."
    )
