"""Which of the block forms each Krylov method can use."""

from .._report import MPETError

FLEXIBLE_METHODS = frozenset({"fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr"})
_NONSYMMETRIC_METHODS = FLEXIBLE_METHODS | {
    *("mpet", "gmres", "lgmres", "dgmres", "pgmres", "agmres", "hpddm", "richardson"),
    *("bcgs", "ibcgs", "bcgsl", "pipebcgs", "qmrcgs", "bicg", "cgs", "tfqmr", "tcqmr", "idr"),
}
_SYMMETRIC_METHODS = frozenset(
    {"cg", "cr", "minres", "symmlq", "pipecg", "pipecgrr", "pipecr", "pipelcg", "groppcg"}
)


def check_method(method: str, form: str, symmetric: bool) -> None:
    """Refuse a Krylov method that relies on a symmetry that is not there."""
    if method in _SYMMETRIC_METHODS and form != "diagonal":
        instead = ", or pc_mpet_type diagonal" * (form == "triangular")
        raise MPETError(
            f"pc_mpet_type = {form} is not symmetric and definite, as ksp_type = {method} needs. "
            f"Use ksp_type gmres{instead}."
        )
    if method in _SYMMETRIC_METHODS and not symmetric:
        raise MPETError(
            f"The equations are signed or scaled so that the matrix is not symmetric, as "
            f"ksp_type = {method} needs. Use ksp_type gmres."
        )


def form_for(method: str) -> str:
    """Return the better of the forms that this Krylov method can use."""
    return "triangular" if method in _NONSYMMETRIC_METHODS else "diagonal"
