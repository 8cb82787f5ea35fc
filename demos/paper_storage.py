"""Show that the congruence has to include the storage coefficients if they are large.

The main variant in Piersanti et al. leaves storage out of the matrix Gamma that the congruence
diagonalizes. Its theorem assumes that storage is at most of the order of the transformed Gamma's
diagonal entries. This demo raises storage beyond that bound, and counts the MINRES iterations with
storage left out of Gamma (-pc_mpet_omit_storage) and with storage kept, which is the default.
Writes paper_storage.csv and .png.
"""

from _cli import read_settings

import matplotlib.pyplot as plt
from _paper import Table, count_from_random_guess, paper_options

from petsc_mpet import gallery

settings = read_settings(__doc__, n=(32, "number of cells along each edge of the square"))
table = Table("storage", "left out", "kept")
for storage in 1e-6, 1e-4, 1e-2, 1:
    problem = gallery.square(settings.n, K2=1e-6, exchange=1e-6, lmbda=1e6, storage=storage)
    variants = [paper_options(pc_mpet_omit_storage=omit) for omit in (True, False)]
    solvers = [problem.solver(variant, options_prefix="") for variant in variants]
    table.add(storage, *(count_from_random_guess(problem, solver) for solver in solvers))

figure, axes = plt.subplots(layout="constrained")
for name in "left out", "kept":
    axes.loglog(table.column("storage"), table.column(name), "o-", label=f"storage {name}")
axes.set(xlabel="storage", ylabel="MINRES iterations", title=r"$K_2 = \xi = 1/\lambda = 10^{-6}$")
axes.legend()
table.save(figure, settings.output / "paper_storage")
