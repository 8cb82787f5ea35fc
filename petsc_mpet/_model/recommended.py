"""The solver configuration that we recommend."""

from typing import Any

from .parameters import Parameters, given, option_name


def solver_parameters(*, rtol: float = 1e-8, **parameters: Any) -> dict[str, Any]:
    """Return Firedrake's ``solver_parameters`` for MPETKSP with the triangular form.

    A converged solve has a relative error below 100 `rtol` in every field, and below 1e4 `rtol`
    in its change.
    `parameters` are those of `Parameters`. Without any, they come from the operator.
    """
    stated = given(Parameters(**parameters))
    return {
        "ksp_type": "python",
        "ksp_python_type": "petsc_mpet.MPETKSP",
        "ksp_rtol": rtol,
        "ksp_gmres_restart": 100,
        "pc_type": "python",
        "pc_python_type": "petsc_mpet.MPETPC",
        "pc_mpet_type": "triangular",
        "pc_mpet_history": 60,
    } | {option_name(name): value for name, value in stated.items()}
