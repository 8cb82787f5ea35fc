"""A parameter-robust PETSc preconditioner for multiple-network poroelasticity (MPET).

Select it with ``-pc_type python -pc_python_type petsc_mpet.MPETPC``.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._model import Parameters, congruence, solver_parameters
from ._report import MPETError, MPETWarning

if TYPE_CHECKING:
    from ._frontends import configure, set_fields, set_form, solve
    from ._plugins import MPETKSP, MPETPC, summary

__version__ = "0.1.0"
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

# Importing PETSc initialises it, which is for the user's program to do first.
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
    # Legacy FEniCS starts PETSc without petsc4py, whose import alone adds the PC type "python".
    import_module("petsc4py.PETSc")


def __getattr__(name: str) -> Any:
    if name not in _NEEDING_PETSC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_NEEDING_PETSC[name], __name__), name)
