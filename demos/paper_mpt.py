"""Compare the naive preconditioner with the congruence on two networks without a solid.

The naive preconditioner ignores the coupling between the networks. Piersanti et al. state that its
condition number grows with the ratio of exchange to conductivity, but give no iteration counts.
This demo counts CG iterations on the unit square, with both conductivities 1 and exchange
coefficients from 1 to 1e6. Writes paper_mpt.csv and .png.
"""

from _cli import read_settings

import firedrake as fd
import matplotlib.pyplot as plt
from _paper import FULL, Table, count_from_random_guess, paper_options, set_parameters

from petsc_mpet import gallery

settings = read_settings(__doc__, full=FULL)
meshes, kinds = (16, 32, 64, 128) if settings.full else (16, 32), ("naive", "diagonal")
table = Table("N", "exchange", "naive", "congruence")
figure, axes = plt.subplots(layout="constrained")
for colour, n in enumerate(meshes):
    problem = gallery.mpt(fd.UnitSquareMesh(n, n), [1, 1], 1)
    chosen = [paper_options(kind, blocks=("network",), ksp_type="cg") for kind in kinds]
    solvers = [problem.solver(options, options_prefix="") for options in chosen]
    for exchange in 1, 1e2, 1e4, 1e6:
        set_parameters(problem, 1, exchange)
        table.add(n, exchange, *(count_from_random_guess(problem, solver) for solver in solvers))
    for name, style in ("naive", "s--"), ("congruence", "o-"):
        points = table.column("exchange", N=n), table.column(name, N=n)
        axes.loglog(*points, style, color=f"C{colour}", label=f"{name}, N = {n}")
axes.set(xlabel=r"exchange $\xi$", ylabel="CG iterations")
axes.legend()
table.save(figure, settings.output / "paper_mpt")
