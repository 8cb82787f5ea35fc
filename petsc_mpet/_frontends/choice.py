"""Choose the front end that can describe the fields of a PC's matrix.

The other functions here ask the finite element library about a solver, so that their callers need
not know which library is in use.
"""

import sys
from typing import Any, NamedTuple

from petsc4py import PETSc

from .._options import Settings
from .._report import MPETError
from .._system import FrontEnd
from .fenics import FEniCSProblem, ksp_of, petsc_solver_of, table_of
from .index_sets import IndexSets, has_index_sets


def front_end_for(pc: PETSc.PC, settings: Settings) -> FrontEnd:
    """Return the front end for this PC, or raise `MPETError` if nothing describes its fields.

    Index sets from `set_fields` take precedence, then a form from `configure` or `set_form`, and
    then the Firedrake solver that owns the PC.
    """
    if has_index_sets(pc):
        return IndexSets(pc, settings)
    if table_of(pc) is not None:
        return FEniCSProblem(pc, settings)
    if "firedrake" in sys.modules:
        from .firedrake import FiredrakeProblem, made_by_firedrake

        if made_by_firedrake(pc):
            return FiredrakeProblem(pc, settings)
    raise MPETError(
        "MPETPC cannot tell this matrix's fields: it does not know which rows belong to which "
        "field. Outside a Firedrake solver, give the matrix's UFL form to "
        "petsc_mpet.configure(solver, a) or petsc_mpet.set_form(pc, a), or give the fields' index "
        "sets to petsc_mpet.set_fields(pc, ...)."
    )


class Place(NamedTuple):
    """Where a set-up is cached between calls of Firedrake's `solve`, and under which key."""

    store: dict[str, Any]
    """The attribute dictionary of the function space, which lives as long as the space does."""
    kind: object
    """A key that is equal for forms that differ only in the values of their coefficients."""


def place_for_set_ups(pc: PETSc.PC) -> Place | None:
    """Return where to cache this PC's set-up, or None unless `firedrake.solve` has made the PC.

    `firedrake.solve` creates a solver at every call. With the cache, the next call's PC can reuse
    the set-up.
    """
    if has_index_sets(pc) or table_of(pc) is not None or "firedrake" not in sys.modules:
        return None
    from .firedrake import space_and_kind

    found = space_and_kind(pc)
    return found and Place(vars(found[0]), found[1])


def has_a_librarys_default(pc: PETSc.PC) -> bool:
    """Return whether the option `pc_type` was set by Firedrake as a default, not by the user."""
    if "firedrake" not in sys.modules:
        return False
    from .firedrake import has_firedrakes_default

    return has_firedrakes_default(pc)


def ksp_behind(solver: Any) -> PETSc.KSP | None:
    """Return the KSP of a KSP, a SNES or a library's solver, or None if the KSP is not exposed."""
    petsc_solver = petsc_solver_of(solver)
    return None if petsc_solver is None else ksp_of(petsc_solver)
