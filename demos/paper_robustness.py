"""Reproduce the two figures on parameter robustness in Piersanti et al.

Counts the MINRES iterations with the congruence preconditioner, for two networks on the unit
square, as the mesh, the second conductivity K2, the exchange coefficient and Lamé's lambda vary.
The paper shows its counts in plots only, so none are printed for comparison. Writes
paper_robustness_s1.csv and .png for storage coefficients of 1, and paper_robustness_s0 for 0.
"""

from itertools import product

from _cli import read_settings

import matplotlib.pyplot as plt
from _paper import FULL, Table, count_from_random_guess, paper_options, set_parameters

from petsc_mpet import gallery

settings = read_settings(__doc__, full=FULL)
meshes = (16, 32, 64, 128) if settings.full else (16, 32)
conductivities = (1e-6, 1e-4, 1e-2, 1) if settings.full else (1e-6, 1)
exchanges = (1, 1e2, 1e4, 1e6) if settings.full else (1, 1e6)
lambdas = {1: "o", 1e2: "s", 1e4: "^", 1e6: "x"}

for storage in 1, 0:
    table = Table("storage", "N", "K2", "exchange", "lmbda", "iterations")
    for n in meshes:
        problem = gallery.square(n, storage=storage)
        solver = problem.solver(paper_options(), options_prefix="")
        for values in product(conductivities, exchanges, lambdas):
            set_parameters(problem, *values)
            table.add(storage, n, *values, count_from_random_guess(problem, solver))

    shape = len(exchanges), len(conductivities)
    figure, panels = plt.subplots(
        *shape, sharex=True, sharey=True, figsize=(10, 8), layout="constrained"
    )
    for panel, (xi, K2) in zip(panels.flat, product(exchanges, conductivities), strict=True):
        for lmbda, marker in lambdas.items():
            counts = table.column("iterations", K2=K2, exchange=xi, lmbda=lmbda)
            panel.plot(
                list(map(str, meshes)), counts, marker=marker, label=rf"$\lambda$ = {lmbda:g}"
            )
        panel.set_title(rf"$K_2$ = {K2:g}, $\xi$ = {xi:g}", fontsize=10)
    panels[0, 0].set_ylim(0, 1.2 * max(table.column("iterations")))
    panels[0, 0].legend(fontsize=8, ncols=2)
    figure.supxlabel("N")
    figure.supylabel(f"MINRES iterations, storage {storage}")
    table.save(figure, settings.output / f"paper_robustness_s{storage}")
