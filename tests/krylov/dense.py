"""Small dense systems with a prescribed spectrum of BA, for testing GMRES without any forms.

A is the operator and B the preconditioner.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from petsc_mpet._krylov import Limits, PCInfo, System, SystemRecord, Tolerances, solve_to_tolerance
from petsc_mpet._krylov.iteration import Iteration
from petsc_mpet._krylov.limits import IterationCounter
from petsc_mpet._petsc import Scope
from petsc_mpet._system import Layout

Reason = PETSc.KSP.ConvergedReason
NAMES = ["the displacement", "the pressure"]
LIMITS = Limits(
    atol=0,
    divtol=1e4,
    min_it=0,
    max_it=500,
    prior_iterations=0,
    restart=100,
    history=0,
    true_norm=False,
    should_abort=None,
)


class Dense:
    """Two coupled diffusion equations on a line, with `n` unknowns each.

    The eigenvalues of BA lie between 1 / `spread` and 1, except that the smoothest modes get the
    eigenvalues listed in `slow`. `softest` multiplies the smallest eigenvalue of A, without
    changing BA. `coupling` is the sine of the angle by which the eigenvectors mix the two fields.
    `units` multiplies each field's numbers. `noise` is a relative error in each application of B.

    Every rank has the whole of `A` and `B`, which a test may replace. The rows of the vectors that
    the solver sees are distributed over `comm`.
    """

    def __init__(
        self,
        seed=0,
        *,
        n=60,
        spread=4,
        slow=(),
        softest=1,
        coupling=0.5,
        units=(1, 1),
        noise=0,
        comm=PETSc.COMM_SELF,
    ):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.noise, self.comm = n, noise, comm
        self.units = np.repeat(np.array(units, dtype=float), n)
        self.products = self.applications = 0

        laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        values, modes = np.linalg.eigh(laplacian)
        modes *= np.sign(modes[0])
        turn = np.sqrt(1 - coupling**2)
        self.modes = np.kron([[turn, -coupling], [coupling, turn]], modes)
        values = np.concatenate([values, 2 * values])
        values[0] *= softest
        spectrum = float(spread) ** -rng.uniform(size=2 * n)
        spectrum[: len(slow)] = slow
        scaling = np.outer(self.units, self.units)
        self.A = (self.modes * values) @ self.modes.T / scaling
        self.B = (self.modes * spectrum / values) @ self.modes.T * scaling

        mpi = comm.tompi4py()
        self.rows = np.array_split(np.arange(2 * n), mpi.size)[mpi.rank]
        labels, stiffness = self.rows // n, self.units[::n] ** -2
        self.layout = Layout(NAMES, labels, stiffness, labels < 0, np.ones(len(labels)))
        self.record = SystemRecord()

    # Vectors with all rows

    def random(self, sizes=(1, 1)):
        return self.rng.uniform(-1, 1, 2 * self.n) * np.repeat(sizes, self.n) * self.units

    def smooth(self, sizes=(1, 1)):
        x = np.linspace(0, 1, self.n + 2)[1:-1]
        fields = [x * (1 - x) * np.exp(self.rng.uniform(-2, 2) * x) for _ in sizes]
        return np.concatenate(fields) * np.repeat(sizes, self.n) * self.units

    def gather(self, local):
        return np.concatenate(self.comm.tompi4py().allgather(local))

    def short(self, x):
        """Return this rank's part of `x` in the ordering that the iteration uses."""
        return self.layout.rows.reduce(x[self.rows])

    def from_short(self, x):
        return self.gather(self.layout.rows.expand(x))

    def norms(self, x):
        return np.linalg.norm(np.reshape(x, (2, -1)), axis=1)

    def exact(self, b):
        """Solve by LU, with iterative refinement in extended precision."""
        factors = scipy.linalg.lu_factor(self.A * np.outer(self.units, self.units))
        x = np.zeros(len(b), np.longdouble)
        for _ in range(5):
            r = (b - self.A @ x).astype(float)
            x += self.units * scipy.linalg.lu_solve(factors, self.units * r)
        return x.astype(float)

    def errors(self, solution, b):
        """Return each field's relative error in this rank's rows of a `solution`."""
        exact = self.exact(b)
        return self.norms(self.gather(solution) - exact) / self.norms(exact)

    # The system as the solver sees it: a shell matrix and a shell PC

    def mult(self, _, x, y):
        self.products += 1
        y.array[:] = (self.A @ self.gather(x.array_r))[self.rows]

    def apply(self, _, x, y):
        self.applications += 1
        z = self.B @ self.gather(x.array_r)
        y.array[:] = (z * (1 + self.noise * self.rng.uniform(-1, 1, len(z))))[self.rows]

    def system(self, scope):
        own, size = scope.own, (len(self.rows), 2 * self.n)
        matrix = own(PETSc.Mat().createPython((size, size), _Context(mult=self.mult), self.comm))
        pc = own(PETSc.PC().createPython(_Context(apply=self.apply), self.comm))
        matrix.setUp()
        pc.setOperators(matrix)
        like = own(matrix.createVecRight())
        return System(pc, PCInfo(self.layout, 1), like, False, scope)

    def solve(self, b, rtol=1e-8, *, guess=None, iterate=None, newton=(None, None), **limits):
        """Return the `Result`. Later solves share this solve's record.

        `newton` has the `State` and the `NewtonStart` of a nonlinear solver.
        """
        guess, iterate = (None if x is None else x[self.rows] for x in (guess, iterate))
        given = dict(guess=guess, iterate=iterate, state=newton[0], newton_start=newton[1])
        with Scope() as scope:
            system, limits = self.system(scope), replace(LIMITS, **limits)
            tolerances = Tolerances(system, b[self.rows], rtol, **given)
            return solve_to_tolerance(system, tolerances, limits, self.record, _ignore)

    def iteration(self, scope, b, rtol=1e-8, *, guess=None, **limits):
        """Return an `Iteration` that has not taken a step."""
        system, guess = self.system(scope), None if guess is None else guess[self.rows]
        tolerances = Tolerances(system, b[self.rows], rtol, guess=guess)
        counter = IterationCounter(replace(LIMITS, **limits), is_newton_step=False)
        return Iteration(system, tolerances, self.record, counter, _ignore)


class _Context:
    def __init__(self, **methods):
        vars(self).update(methods)


def _ignore(*_):
    pass
