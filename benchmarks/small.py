"""Time petsc_mpet against direct solvers on small 2D problems, where a direct solver can win."""

from _harness import DIRECT, Bench, say

from petsc_mpet import gallery

for n in 8, 32, 128:
    problem = gallery.square(n, K2=1e-3, exchange=1e3, lmbda=1e3)
    say(f"\nsquare, N = {n}, {problem.space.dim()} unknowns")
    Bench(problem).compare(DIRECT)
