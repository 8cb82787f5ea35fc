"""Solver options and output tables for the `paper_*.py` demos.

Those demos repeat the experiments of Piersanti, Lee, Thompson, Mardal and Rognes, "Parameter robust
preconditioning by congruence for multiple-network poroelasticity". Where the paper leaves a detail
open, or the demos depart from it, they do the following:

- The unit square is clamped on its left and right sides. The random initial guess is uniform in
  (0, 1), with a fixed seed.
- Each diagonal block is approximated by one BoomerAMG cycle with PETSc's default settings. The
  displacement block is 2μ ε(u):ε(v), which the paper also writes as −2μΔ.
- The paper states its stopping test as (Br, r)/(Br₀, r₀) ≤ 1e-6, for the preconditioner B and the
  residual r. That equals -ksp_rtol 1e-3. The demos default to the stricter -ksp_rtol 1e-6.
- The congruence diagonalizes the conductivities together with the matrix Γ of the networks'
  zeroth-order terms. Γ includes the storage coefficients, as a remark in the paper proposes.
  -pc_mpet_omit_storage leaves them out, as the paper's main variant does.
"""

import csv
import warnings
from pathlib import Path
from typing import Any

from _cli import FIRST_RANK, say

import firedrake as fd
from matplotlib.figure import Figure

from petsc_mpet import gallery

# These demos run weak preconditioners on purpose, so the warning about slow solves is silenced.
warnings.filterwarnings("ignore", "This solve took")

BLOCKS = "displacement", "total_pressure", "network"
FULL = (False, "run the full sweep, on meshes up to N = 128, and not only the coarse meshes")


def paper_options(
    kind: str = "diagonal",
    block_solver: str = "hypre",
    blocks: tuple[str, ...] = BLOCKS,
    **more: Any,
) -> dict[str, Any]:
    """Return the options for the paper's solver: MINRES with a block-diagonal preconditioner.

    `kind` is the `pc_mpet_type`: "diagonal" uses the congruence, and "naive" ignores the coupling
    between the networks. Each of the `blocks` gets the PC type `block_solver`. The keywords `more`
    add options or override them.
    """
    return {
        "ksp_type": "minres",
        "ksp_rtol": 1e-6,
        "ksp_max_it": 10000,
        "ksp_convergence_test": "default",
        "pc_type": "python",
        "pc_python_type": "petsc_mpet.MPETPC",
        "pc_mpet_type": kind,
        "pc_mpet_eliminate": False,
        "pc_mpet_long_waves": False,
        **{f"mpet_{block}_pc_type": block_solver for block in blocks},
    } | more


def set_parameters(problem: gallery.Problem, K2: float, exchange: float, lmbda: float = 1) -> None:
    """Set the second network's conductivity, the exchange coefficient and, with a solid, λ."""
    given = problem.parameters
    given.conductivity[1].assign(K2)
    given.exchange[0].assign(exchange)
    if given.lmbda is not None:
        given.lmbda.assign(lmbda)


def count_from_random_guess(problem: gallery.Problem, solver: fd.LinearVariationalSolver) -> int:
    """Solve from a random initial guess, and return the number of iterations."""
    problem.solution.assign(fd.RandomGenerator(fd.PCG64(seed=1)).uniform(problem.space))
    solver.solve()
    return solver.snes.ksp.getIterationNumber()


class Table:
    """A table of results that prints each row as it is added, and can be saved as CSV."""

    def __init__(self, *columns: str) -> None:
        self.rows: list[dict[str, Any]] = []
        self._columns = columns
        say("".join(f"{name:>16}" for name in columns))

    def add(self, *values: Any) -> None:
        self.rows.append(dict(zip(self._columns, values, strict=True)))
        say("".join(f"{value:>16{'' if isinstance(value, str) else '.4g'}}" for value in values))

    def column(self, name: str, **where: Any) -> list[Any]:
        """Return the column `name` of the rows that have the values given as keywords."""
        return [row[name] for row in self.rows if where.items() <= row.items()]

    def save(self, figure: Figure, stem: Path) -> None:
        """Write the table to `stem`.csv and the figure to `stem`.png."""
        if FIRST_RANK:
            with stem.with_suffix(".csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, self._columns)
                writer.writeheader()
                writer.writerows(self.rows)
            figure.savefig(stem.with_suffix(".png"), dpi=90)
        say(f"wrote {stem}.csv and {stem}.png")
