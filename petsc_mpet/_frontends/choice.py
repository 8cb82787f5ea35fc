"""Which front end knows a PC's matrix."""

import sys

from petsc4py import PETSc

from .._options import Settings
from .._report import MPETError
from .._system import FrontEnd
from .fenics import FEniCSProblem, table_of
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


def has_a_librarys_default(pc: PETSc.PC) -> bool:
    """Whether the option `pc_type` is a finite element library's, and not the user's."""
    if "firedrake" not in sys.modules:
        return False
    from .firedrake import has_firedrakes_default

    return has_firedrakes_default(pc)
