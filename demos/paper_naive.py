"""Reproduce the table of MINRES iterations for the naive preconditioner in Piersanti et al.

The naive preconditioner ignores the coupling between the networks. The problem has two networks on
the unit square with the exchange coefficient 1e6, and varies the second conductivity K2 and Lamé's
lambda. Prints the published counts beside ours, with and without the congruence, and writes
paper_naive.csv and .png.
"""

from itertools import product

from _cli import read_settings

import matplotlib.pyplot as plt
from _paper import FULL, Table, count_from_random_guess, paper_options, set_parameters

from petsc_mpet import gallery

MESHES, LAMBDAS = (16, 32, 64, 128), (1, 1e2, 1e4, 1e6)
# MINRES iterations from Piersanti et al., indexed by K2, then by LAMBDAS, then by MESHES.
PUBLISHED = {
    1: [
        (738, 1271, 1756, 1938),
        (1024, 1505, 1679, 1631),
        (1028, 1506, 1666, 1628),
        (1004, 1499, 1677, 1633),
    ],
    1e2: [(396, 424, 406, 353), (337, 368, 351, 333), (364, 352, 348, 332), (345, 357, 361, 328)],
    1e4: [(65, 65, 62, 60), (64, 60, 56, 55), (62, 60, 57, 55), (63, 61, 58, 55)],
    1e6: [(30, 30, 30, 28), (34, 31, 29, 29), (32, 31, 31, 29), (33, 31, 31, 29)],
}

settings = read_settings(__doc__, full=FULL)
meshes = MESHES if settings.full else MESHES[:1]
table = Table("N", "K2", "lambda", "published", "naive", "congruence")
for level, n in enumerate(meshes):
    problem = gallery.square(n)
    solvers = [problem.solver(paper_options(x), options_prefix="") for x in ("naive", "diagonal")]
    for K2, (i, lmbda) in product(PUBLISHED, enumerate(LAMBDAS)):
        set_parameters(problem, K2, 1e6, lmbda)
        counts = [count_from_random_guess(problem, solver) for solver in solvers]
        table.add(n, K2, lmbda, PUBLISHED[K2][i][level], *counts)

figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
curves = {
    "published": ("naive, as published", "x:", "gray"),
    "naive": ("naive", "s-", "C3"),
    "congruence": ("congruence", "o-", "C0"),
}
for name, (label, style, colour) in curves.items():
    counts = table.column(name, N=meshes[-1], **{"lambda": 1e6})
    axes.loglog([1e6 / K2 for K2 in PUBLISHED], counts, style, color=colour, label=label)
axes.set(
    xlabel=r"exchange over conductivity, $\xi/K_2$", ylabel="MINRES iterations", ylim=(10, None)
)
axes.set_title(rf"Two networks on the unit square, N = {meshes[-1]}, $\lambda = 10^6$")
axes.legend()
table.save(figure, settings.output / "paper_naive")
