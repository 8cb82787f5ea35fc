"""Which front end knows a PC's matrix."""

import sys
from typing import Any, NamedTuple

from petsc4py import PETSc

from .._options import Settings
from .._report import MPETError
from .._system import FrontEnd
from .fenics import FEniCSProblem, held_by, ksp_of, table_of
from .index_sets import IndexSets, has_index_sets


def front_end_for(pc: PETSc.PC, settings: Settings) -> FrontEnd:
    if has_index_sets(pc):
        return IndexSets(pc, settings)
    if table_of(pc) is not None:
        return FEniCSProblem(pc, settings)
    if "firedrake" in sys.modules:
        from .firedrake import FiredrakeProblem, made_by_firedrake

        if made_by_firedrake(pc):
            return FiredrakeProblem(pc, settings)
    raise MPETError(
        "MPETPC cannot tell this matrix's fields: outside a Firedrake solver, give its form to "
        "petsc_mpet.configure(solver, a) or set_form(pc, a), or their index sets to "
        "petsc_mpet.set_fields(pc, ...)."
    )


class Place(NamedTuple):
    store: dict[str, Any]
    """It lives as long as the function space."""
    kind: object
    """It is equal for forms that differ only in the values of their coefficients."""


def place_for_set_ups(pc: PETSc.PC) -> Place | None:
    """Return where a solver that is made for one solve leaves its set-up for the next."""
    if has_index_sets(pc) or table_of(pc) is not None or "firedrake" not in sys.modules:
        return None
    from .firedrake import space_and_kind

    found = space_and_kind(pc)
    return found and Place(vars(found[0]), found[1])


def has_a_librarys_default(pc: PETSc.PC) -> bool:
    """Whether the option `pc_type` is a finite element library's, and not the user's."""
    if "firedrake" not in sys.modules:
        return False
    from .firedrake import has_firedrakes_default

    return has_firedrakes_default(pc)


def ksp_behind(solver: Any) -> PETSc.KSP | None:
    """Return the KSP of a SNES or of any library's solver, if that can be reached."""
    held = held_by(solver)
    return None if held is None else ksp_of(held)
