"""The public function `solver_parameters`, which returns the recommended PETSc options."""

from difflib import get_close_matches
from typing import Any

from .._report import MPETError
from .parameters import NAMES, SYMBOLS, Parameters, given, option_name

# A keyword is passed on as an option if its first word is one of these families, or if it is one of
# these options of Firedrake.
_OPTION_FAMILIES = "ksp", "pc", "snes", "mat", "mpet", "fieldsplit", "npc"
_FIREDRAKE_OPTIONS = "pmat_type", "sub_mat_type", "sub_pmat_type"
# An error message may suggest these for a misspelt keyword, as well as the parameters' names.
_COMMON_KEYWORDS = "rtol", "mat_type", "ksp_monitor", "ksp_max_it", "ksp_view", "pc_mpet_summary"


def solver_parameters(*, rtol: float = 1e-8, **parameters: Any) -> dict[str, Any]:
    """Return the recommended PETSc options, as a dictionary for Firedrake's solvers.

    The options select ``MPETKSP``, a GMRES that controls the error of each field, with the
    preconditioner ``MPETPC``. Pass the result as ``solver_parameters`` to Firedrake's ``solve``,
    ``LinearVariationalSolver`` or ``NonlinearVariationalSolver``. No argument is required: the
    preconditioner finds the fields and the coefficients from the form and the matrix. In DOLFINx
    and legacy FEniCS, call ``configure`` instead, which takes the same keywords.

    Parameters
    ----------
    rtol : float, default 1e-8
        The option ``ksp_rtol``. After a converged solve, the error of each field is below
        ``100 * rtol`` times the 2-norm of that field, and below ``1e4 * rtol`` times the 2-norm of
        its change from the initial guess or the previous solution. The default therefore gives six
        digits of each field, and four digits of its change in a time step, as far as rounding
        allows.
    **parameters
        Two kinds of keyword are accepted.

        Options of PETSc, Firedrake and petsc_mpet are copied into the result, where they override
        the defaults. Examples are ``ksp_monitor=None``, ``mat_type="nest"``,
        ``pc_mpet_summary=True`` and ``mpet_network_pc_type="lu"``. A keyword counts as an option if
        its first word is ``ksp``, ``pc``, ``snes``, ``mat``, ``mpet``, ``fieldsplit`` or ``npc``,
        or if it is ``pmat_type``, ``sub_mat_type`` or ``sub_pmat_type``.

        The physical parameters ``mu``, ``lmbda``, ``youngs_modulus``, ``poisson_ratio``, ``alpha``,
        ``storage``, ``conductivity``, ``exchange`` and ``dt`` become ``pc_mpet_`` options. All are
        optional, and ``Parameters`` describes them.

    Returns
    -------
    dict
        The options by name, without a leading dash. The first example lists the defaults. Among
        them, ``pc_mpet_type`` selects the block-triangular preconditioner, and ``pc_mpet_history``
        improves a solve's initial guess by a combination of the corrections that up to 60 earlier
        solves have added to their own starting vectors.

    Raises
    ------
    MPETError
        If a keyword is neither a parameter nor an option, or if a parameter is out of its range.
        For an unknown keyword, the message suggests the nearest name.

    Examples
    --------
    >>> import petsc_mpet
    >>> for name, value in petsc_mpet.solver_parameters().items():
    ...     print(name, value)
    ksp_type python
    ksp_python_type petsc_mpet.MPETKSP
    ksp_rtol 1e-08
    ksp_gmres_restart 100
    pc_type python
    pc_python_type petsc_mpet.MPETPC
    pc_mpet_type triangular
    pc_mpet_history 60

    Solve a problem in Firedrake, with a tighter tolerance and a limit on the iterations. Your own
    forms, solution and boundary conditions take the place of the gallery's.

    >>> import firedrake as fd
    >>> from petsc_mpet import gallery
    >>> problem = gallery.square(8)
    >>> a, L, w, bcs = problem.a, problem.L, problem.solution, problem.bcs
    >>> options = petsc_mpet.solver_parameters(rtol=1e-10, ksp_max_it=200)
    >>> _ = fd.solve(a == L, w, bcs, solver_parameters=options)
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
    known = *NAMES, *_COMMON_KEYWORDS, *_FIREDRAKE_OPTIONS
    return get_close_matches(SYMBOLS.get(name.lower(), name), known, n=1, cutoff=0)[0]
