"""The paper's set-up, and where results go.

What the paper leaves open, we chose so:
- The square is clamped on its left and right. The initial guess is uniform in (0, 1), seeded.
- Every block gets one cycle of BoomerAMG with PETSc's defaults. The displacement block is
  2μ ε(u):ε(v), which the paper also writes as −2μΔ.
- The stopping test is printed as (Br, r)/(Br₀, r₀) ≤ 1e-6, which is -ksp_rtol 1e-3. We stop
  at -ksp_rtol 1e-6, a thousand times stricter, unless told otherwise.
- Γ includes storage, as in the paper's closing remark, unless -pc_mpet_omit_storage is given.
"""

import csv
import warnings
from pathlib import Path
from typing import Any

from _cli import FIRST_RANK, say

import firedrake as fd
from matplotlib.figure import Figure

from petsc_mpet import gallery

# These demos count the iterations of preconditioners that are slow on purpose.
warnings.filterwarnings("ignore", "This solve took")

BLOCKS = "displacement", "total_pressure", "network"
FULL = (False, "all the paper's meshes, not just the coarsest")


def paper_options(
    kind: str = "diagonal",
    block_solver: str = "hypre",
    blocks: tuple[str, ...] = BLOCKS,
    **more: Any,
) -> dict[str, Any]:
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
    given = problem.parameters
    given.conductivity[1].assign(K2)
    given.exchange[0].assign(exchange)
    if given.lmbda is not None:
        given.lmbda.assign(lmbda)


def count_from_random_guess(problem: gallery.Problem, solver: fd.LinearVariationalSolver) -> int:
    problem.solution.assign(fd.RandomGenerator(fd.PCG64(seed=1)).uniform(problem.space))
    solver.solve()
    return solver.snes.ksp.getIterationNumber()


class Table:
    """Rows that are printed as they come, and saved as CSV beside a figure."""

    def __init__(self, *columns: str) -> None:
        self.rows: list[dict[str, Any]] = []
        self._columns = columns
        say("".join(f"{name:>16}" for name in columns))

    def add(self, *values: Any) -> None:
        self.rows.append(dict(zip(self._columns, values, strict=True)))
        say("".join(f"{value:>16{'' if isinstance(value, str) else '.4g'}}" for value in values))

    def column(self, name: str, **where: Any) -> list[Any]:
        return [row[name] for row in self.rows if where.items() <= row.items()]

    def save(self, figure: Figure, stem: Path) -> None:
        if FIRST_RANK:
            with stem.with_suffix(".csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, self._columns)
                writer.writeheader()
                writer.writerows(self.rows)
            figure.savefig(stem.with_suffix(".png"), dpi=90)
        say(f"wrote {stem}.csv and {stem}.png")
