"""A parameter-robust PETSc preconditioner for multiple-network poroelasticity (MPET).

The package solves the linear systems that finite elements give for MPET, for Biot's equations (one
fluid network) and for multi-compartment Darcy flow (several networks and no solid). It reads the
fields and the coefficients from the form and the matrix, so no parameter has to be stated.

Where to start depends on the finite element library:

- Firedrake: pass ``solver_parameters=petsc_mpet.solver_parameters()`` to the solver.
- DOLFINx or legacy FEniCS: call ``petsc_mpet.configure(solver, a)`` with the bilinear form ``a``.
  In legacy FEniCS, ``petsc_mpet.solve`` replaces ``dolfin.solve``.
- Plain petsc4py: give each field's index set to ``petsc_mpet.set_fields``, and set these options::

    -ksp_type python -ksp_python_type petsc_mpet.MPETKSP -ksp_rtol 1e-8
    -pc_type python -pc_python_type petsc_mpet.MPETPC

``petsc_mpet.summary(solver)`` reports on the latest solve, and ``petsc_mpet.gallery`` has model
problems for Firedrake.

The method is from E. Piersanti, J. J. Lee, T. Thompson, K.-A. Mardal and M. E. Rognes, *Parameter
robust preconditioning by congruence for multiple-network poroelasticity*.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._model import Parameters, congruence, solver_parameters
from ._report import MPETError, MPETWarning

if TYPE_CHECKING:
    from ._frontends import configure, set_fields, set_form, solve
    from ._plugins import MPETKSP, MPETPC, summary

__version__ = "0.2.0"
__all__ = [
    "MPETKSP",
    "MPETPC",
    "MPETError",
    "MPETWarning",
    "Parameters",
    "configure",
    "congruence",
    "set_fields",
    "set_form",
    "solve",
    "solver_parameters",
    "summary",
]

# These names are imported from their modules on first use. Importing petsc4py's PETSc initialises
# PETSc, and the user's program must be able to do that first, with its own command line.
_NEEDING_PETSC = {
    "MPETKSP": "._plugins",
    "MPETPC": "._plugins",
    "summary": "._plugins",
    "configure": "._frontends",
    "solve": "._frontends",
    "set_fields": "._frontends",
    "set_form": "._frontends",
}
if "dolfin" in sys.modules:
    # Legacy FEniCS initialises PETSc without petsc4py. PETSc has the PC type "python" only once
    # petsc4py has been imported.
    import_module("petsc4py.PETSc")


def __getattr__(name: str) -> Any:
    if name not in _NEEDING_PETSC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_NEEDING_PETSC[name], __name__), name)


def __dir__() -> list[str]:
    """List the public names, so that `help()` and completion see those imported on first use."""
    return __all__
