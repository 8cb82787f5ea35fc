"""Which forms of the preconditioner each Krylov method can use.

A *form* is a value of `pc_mpet_type`. The block "triangular" form needs fewer iterations but is not
symmetric, and the block "diagonal" form is symmetric positive definite. A *method* is a value of
`ksp_type`, where "mpet" stands for `MPETKSP`.
"""

from .._report import MPETError

FLEXIBLE_METHODS = frozenset({"fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr"})
_ALLOW_NONSYMMETRIC_PC = FLEXIBLE_METHODS | {
    *("mpet", "gmres", "lgmres", "dgmres", "pgmres", "agmres", "hpddm", "richardson"),
    *("bcgs", "ibcgs", "bcgsl", "pipebcgs", "qmrcgs", "bicg", "cgs", "tfqmr", "tcqmr", "idr"),
}
_NEED_SYMMETRY = frozenset(
    {"cg", "cr", "minres", "symmlq", "pipecg", "pipecgrr", "pipecr", "pipelcg", "groppcg"}
)


def check_method(method: str, form: str, symmetric: bool) -> None:
    """Raise `MPETError` if the method needs symmetry that the form or the matrix lacks."""
    if method in _NEED_SYMMETRY and form != "diagonal":
        instead = ", or pc_mpet_type diagonal" * (form == "triangular")
        raise MPETError(
            f"pc_mpet_type = {form} is not symmetric and definite, but ksp_type = {method} needs a "
            f"preconditioner that is. Use ksp_type gmres{instead}."
        )
    if method in _NEED_SYMMETRY and not symmetric:
        raise MPETError(
            "The equations are signed or scaled so that the matrix is not symmetric, but "
            f"ksp_type = {method} needs a symmetric matrix. Use ksp_type gmres."
        )


def form_for(method: str) -> str:
    """Return "triangular" if the method is known to allow it, and otherwise "diagonal"."""
    return "triangular" if method in _ALLOW_NONSYMMETRIC_PC else "diagonal"
