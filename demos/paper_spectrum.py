"""Check the theorem of Piersanti et al. that the congruence keeps the condition number bounded.

Computes the condition number of the preconditioned operator, with each block solved exactly by LU,
for the congruence and for the naive preconditioner, which ignores the coupling between the
networks. The eigenvalues come from dense matrices, so keep the mesh small and use one MPI rank.
Writes paper_spectrum.csv and .png.
"""

from itertools import product

from _cli import read_settings, refuse

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from _paper import Table, paper_options, set_parameters

from petsc_mpet import gallery


def condition_number(solver: fd.LinearVariationalSolver) -> float:
    """Return the largest over the smallest |eigenvalue| of the preconditioned operator."""
    solver.solve()
    pc = solver.snes.ksp.pc
    matrix = pc.getOperators()[0]
    x, y = matrix.createVecs()
    product_rows = []
    for column in matrix[:, :].T:
        x.array[:] = column
        pc.apply(x, y)
        product_rows.append(y.array.copy())
    size = np.abs(np.linalg.eigvals(product_rows))
    return size.max() / size.min()


settings = read_settings(__doc__, n=(6, "number of cells along each edge of the square"))
if fd.COMM_WORLD.size > 1:
    refuse("paper_spectrum.py runs on one MPI rank only. Run it without mpiexec.")
problem, conductivities = gallery.square(settings.n, storage=0), (1e-6, 1, 1e6)
solvers = [problem.solver(paper_options(x, "lu"), options_prefix="") for x in ("naive", "diagonal")]
table = Table("K2", "exchange", "naive", "congruence")
for K2, exchange in product(conductivities, np.logspace(-6, 6, 7)):
    set_parameters(problem, K2, exchange, lmbda=1e2)
    table.add(K2, exchange, *map(condition_number, solvers))

figure, axes = plt.subplots(layout="constrained")
for (colour, K2), (name, style) in product(
    enumerate(conductivities), [("naive", "s--"), ("congruence", "o-")]
):
    points = table.column("exchange", K2=K2), table.column(name, K2=K2)
    axes.loglog(*points, style, color=f"C{colour}", label=f"{name}, $K_2$ = {K2:g}")
axes.set(xlabel=r"exchange $\xi$", ylabel="condition number", title=r"$\lambda = 100$, no storage")
axes.legend()
table.save(figure, settings.output / "paper_spectrum")
