"""The solver configuration that we recommend."""

from difflib import get_close_matches
from typing import Any

from .._report import MPETError
from .parameters import NAMES, SYMBOLS, Parameters, given, option_name

# The options of PETSc's solvers and matrices, and ours, begin with one of these words.
_OPTION_FAMILIES = "ksp", "pc", "snes", "mat", "mpet", "fieldsplit", "npc"
_FIREDRAKE_OPTIONS = "pmat_type", "sub_mat_type", "sub_pmat_type"
_OFTEN_MEANT = "rtol", "mat_type", "ksp_monitor", "ksp_max_it", "ksp_view", "pc_mpet_summary"


def solver_parameters(*, rtol: float = 1e-8, **parameters: Any) -> dict[str, Any]:
    """Return the options that select MPETKSP with MPETPC, as Firedrake's ``solver_parameters``.

    Parameters
    ----------
    rtol
        A converged solve has a relative error below 100 `rtol` in every field, and below
        1e4 `rtol` in that field's change.
    **parameters
        The model's parameters by their names in `Parameters`; without any, they are read from the
        operator. Options of PETSc, Firedrake and petsc_mpet, such as ``mat_type="nest"`` or
        ``ksp_monitor=None``, are passed on.

    Returns
    -------
    dict

    Raises
    ------
    MPETError
        If a keyword is neither a parameter nor an option, or a parameter is out of its range.

    Examples
    --------
    >>> solver_parameters(rtol=1e-10, mat_type="nest")["ksp_rtol"]
    1e-10
    """
    options = {name: value for name, value in parameters.items() if name not in NAMES}
    for name in options:
        if name.partition("_")[0] not in _OPTION_FAMILIES and name not in _FIREDRAKE_OPTIONS:
            raise MPETError(
                f"solver_parameters: {name} is neither a parameter nor an option. "
                f"Did you mean {_nearest_keyword(name)}?"
            )
    stated = given(Parameters(**{name: parameters[name] for name in NAMES if name in parameters}))
    return {
        "ksp_type": "python",
        "ksp_python_type": "petsc_mpet.MPETKSP",
        "ksp_rtol": rtol,
        "ksp_gmres_restart": 100,
        "pc_type": "python",
        "pc_python_type": "petsc_mpet.MPETPC",
        "pc_mpet_type": "triangular",
        "pc_mpet_history": 60,
        **{option_name(name): value for name, value in stated.items()},
        **options,
    }


def _nearest_keyword(name: str) -> str:
    known = *NAMES, *_OFTEN_MEANT, *_FIREDRAKE_OPTIONS
    return get_close_matches(SYMBOLS.get(name.lower(), name), known, n=1, cutoff=0)[0]
