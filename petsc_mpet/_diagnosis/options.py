"""Options for inner solvers that no solver has read, and the names that were likely meant."""

import re
from difflib import SequenceMatcher, get_close_matches

from mpi4py import MPI

from .._options import KNOWN, Config
from .._petsc import lookups, was_used

# Where the options of a KSP, a PC or a matrix begin within a name.
_PETSCS_PART = re.compile(r"(?:^|(?<=_))(?:ksp|pc|mat|mg|sub)_")

_COMMON = [
    *("pc_type", "pc_python_type", "pc_factor_mat_solver_type", "pc_factor_levels", "pc_sor_its"),
    *("pc_hypre_type", "pc_hypre_boomeramg_strong_threshold", "pc_gamg_threshold"),
    *("ksp_type", "ksp_rtol", "ksp_max_it", "ksp_monitor", "ksp_converged_reason", "ksp_view"),
]


def unread_options(comm: MPI.Intracomm, config: Config, prefixes: list[str]) -> dict[str, str]:
    """Return a warning for each such option. `prefixes` are those of the built solvers."""
    if not config.inner:
        return {}
    own = config.prefix + "mpet_"
    # One mode of a block also reads the options without its number.
    solvers = sorted({re.sub(r"\d+_$", "", prefix.removeprefix(own)) for prefix in prefixes})
    read = {name for name, (whole, _) in lookups(own).items() if was_used(whole)}
    unread = sorted(config.inner.keys() - set().union(*comm.allgather(read)))
    listed = ", ".join(f"mpet_{solver}" for solver in solvers)
    return {
        name: f"No solver has read the option mpet_{name}. {_suggestion(name, solvers)}The solvers "
        f"of this problem have the prefixes {listed}."
        for name in unread
    }


def _suggestion(name: str, solvers: list[str]) -> str:
    petscs = _PETSCS_PART.search(name)
    if petscs is None and (ours := get_close_matches(f"pc_mpet_{name}", KNOWN, n=1, cutoff=0.85)):
        return f"Did you mean {ours[0]}? "
    endings = _COMMON + [name[petscs.start() :]] if petscs else _COMMON
    others = {solver + ending for solver in solvers for ending in endings} - {name}
    nearest = max(
        sorted(others), key=lambda x: SequenceMatcher(None, name, x).ratio(), default=None
    )
    return f"The nearest name is mpet_{nearest}. " if nearest else ""
