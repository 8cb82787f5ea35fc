"""Warn of options under the prefix `mpet_` that no inner solver has read, and suggest a name.

Such an option is misspelt, or is meant for a block that the problem does not have.
"""

import re
from difflib import SequenceMatcher, get_close_matches

from mpi4py import MPI

from .._options import KNOWN, Config
from .._petsc import lookups, was_used

# Matches where PETSc's own option name begins, after the prefix of an inner solver: at "pc_" in
# "network_pc_type", for example.
_PETSC_OPTION_START = re.compile(r"(?:^|(?<=_))(?:ksp|pc|mat|mg|sub)_")

# The PETSc options that a suggestion may end in.
_COMMON_OPTIONS = [
    *("pc_type", "pc_python_type", "pc_factor_mat_solver_type", "pc_factor_levels", "pc_sor_its"),
    *("pc_hypre_type", "pc_hypre_boomeramg_strong_threshold", "pc_gamg_threshold"),
    *("ksp_type", "ksp_rtol", "ksp_max_it", "ksp_monitor", "ksp_converged_reason", "ksp_view"),
]


def unread_options(comm: MPI.Intracomm, config: Config, prefixes: list[str]) -> dict[str, str]:
    """Return a warning for each option under `mpet_` that no rank has read, by the option's name.

    `prefixes` has the options prefix of each inner solver that the set-up has built.
    """
    if not config.inner:
        return {}
    own = config.prefix + "mpet_"
    # A solver with a numbered prefix, such as `mpet_network_0_`, also reads the options without the
    # number.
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
    """Return a sentence with the valid option that is most like `mpet_{name}`, or ""."""
    petsc_part = _PETSC_OPTION_START.search(name)
    if petsc_part is None and (
        ours := get_close_matches(f"pc_mpet_{name}", KNOWN, n=1, cutoff=0.85)
    ):
        return f"Did you mean {ours[0]}? "
    endings = _COMMON_OPTIONS + [name[petsc_part.start() :]] if petsc_part else _COMMON_OPTIONS
    others = {solver + ending for solver in solvers for ending in endings} - {name}
    nearest = max(
        sorted(others), key=lambda x: SequenceMatcher(None, name, x).ratio(), default=None
    )
    return f"The nearest name is mpet_{nearest}. " if nearest else ""
