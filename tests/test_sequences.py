"""One solver through a random sequence of changes, against refined MUMPS after each of them."""

import sys
from contextlib import suppress
from functools import cache
from itertools import count

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dx, grad, inner, sym
from firedrake.petsc import PETSc
from helpers import MUMPS

import petsc_mpet

CELLS = 12
UNITS = {
    "unit": dict(length=1, mu=1, storage=1e-3, flow=1e-2, weight=1, head=1),
    "SI": dict(length=10, mu=1e8, storage=1e-12, flow=1e-1, weight=2e4, head=1e5),
}
"""The flow is the conductivity times the time step, which in SI is a day in gravel."""

INNER_OPTIONS = {
    "block form": [{"mpet_network_pc_type": "lu"}, {"mpet_displacement_pc_type": "lu"}],
    "monolithic": [{"mpet_monolithic_coarse_pc_type": "lu"}, {"pc_mpet_history": 3}],
}
_prefixes = (f"sequence{k}_" for k in count())


@cache
def forms(method):
    return Rock(method)


class Rock:
    """Biot's equations between two rollers. A quadratic temperature makes them monolithic."""

    def __init__(self, method):
        self.mesh = mesh = fd.UnitSquareMesh(CELLS, CELLS)
        scalars = [fd.FunctionSpace(mesh, "CG", k) for k in (1, 2)[: 1 + (method == "monolithic")]]
        self.W = W = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars])
        self.cells = fd.FunctionSpace(mesh, "DG", 0)
        self.stiffness, self.permeability = fd.Function(self.cells), fd.Function(self.cells)
        self.c = c = {name: Constant(1) for name in (*UNITS["SI"], "load")}

        (u, p, *T), (v, q, *r) = fd.TrialFunctions(W), fd.TestFunctions(W)
        x, y = fd.SpatialCoordinate(mesh)
        h, strain = c["length"], 2 * inner(sym(grad(u)), sym(grad(v))) + 2 * div(u) * div(v)
        a = self.stiffness * c["mu"] * strain + h * (div(u) * q - p * div(v))
        a += h**2 * c["storage"] * p * q + self.permeability * c["flow"] * inner(grad(p), grad(q))
        # The vertical forces balance, so that the rock may float.
        L = c["load"] * h**2 * c["weight"] * (x + y - 1) * v[1]
        for temperature, test in zip(T, r, strict=True):
            a += temperature * test + inner(grad(temperature), grad(test))
            a, L = a - 1e-5 * h * c["mu"] * temperature * div(v), L + c["load"] * test
        self.a, self.L = a * dx, L * dx

        rise = fd.Function(W)
        rise.sub(0).interpolate(Constant((0, 1)))
        self.rise = vector(rise) / vector(rise).norm()
        self.centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        self.centres.interpolate(fd.as_vector([x, y]))

    def reset(self, units):
        for name, value in (UNITS[units] | {"load": 1}).items():
            self.c[name].assign(value)
        self.stiffness.assign(1)
        self.permeability.assign(1)
        self.floats, self.drain, self.options = False, 2, {}

    @property
    def bcs(self):
        W, head = self.W, self.c["head"] * self.c["load"]
        held = [fd.DirichletBC(W.sub(0).sub(0), 0, (1, 2))]
        held += [fd.DirichletBC(W.sub(0), 0, 3)] * (not self.floats)
        return [*held, fd.DirichletBC(W.sub(1), head, 1), fd.DirichletBC(W.sub(1), 0, self.drain)]

    def system(self):
        A, lifted = fd.assemble(self.a, bcs=self.bcs).petscmat, fd.Function(self.W)
        for bc in self.bcs:
            bc.apply(lifted)
        residual = fd.assemble(self.L - fd.action(self.a, lifted), bcs=self.bcs)
        return A, vector(residual) + vector(lifted)

    def references(self):
        """Return three solutions by refined MUMPS, which differ by the problem's own rounding."""
        A, b = self.system()
        if self.floats:  # One node of the stiffest rock is held, and the rise is removed later.
            row, _ = (A.getDiagonal() * self.rise).max()
            pinned = [row] * (A.comm.rank == 0)
            A.zeroRowsColumns(pinned)
            b.setValues(pinned, [0] * len(pinned))
            b.assemble()
        ksp, found = PETSc.KSP().create(), []
        ksp.setOperators(A)
        read_options(ksp, MUMPS | {"mat_mumps_icntl_8": 77})
        for factor in 1, 3, 7:
            ksp.solve(factor * b, x := b.duplicate())
            found.append(x / factor - self.floats * x.dot(self.rise) / factor * self.rise)
        ksp.destroy()
        return found

    def errors(self, x, right):
        def norms(y):
            fields = [y.array_r[f.indices - y.owner_range[0]] for f in self.W.dof_dset.field_ises]
            return np.sqrt(self.mesh.comm.allreduce(np.array([f @ f for f in fields])))

        return norms(x - right) / norms(right)


def vector(function):
    with function.dat.vec_ro as x:
        return x.copy()


def read_options(ksp, options):
    """Give a KSP these options, and take them from the database again."""
    if not ksp.getOptionsPrefix():
        ksp.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    ksp.setFromOptions()
    if ksp.pc.getType() == "lu":  # MUMPS reads its options when it factors.
        ksp.setUp()
    for name in options:
        del database[name]


# The three ways to call the solver. Each returns a function that solves the rock as it then is.


def by_solve(rock):
    w = fd.Function(rock.W)

    def solve():
        null = None
        if rock.floats:
            up = fd.Function(rock.W.sub(0).collapse()).interpolate(Constant((0, 1)))
            (basis := fd.VectorSpaceBasis([up])).orthonormalize()
            null = fd.MixedVectorSpaceBasis(rock.W, [basis, *rock.W.subspaces[1:]])
            w.zero()  # A guess would keep its own rise.
        chosen = petsc_mpet.solver_parameters() | rock.options
        fd.solve(rock.a == rock.L, w, rock.bcs, solver_parameters=chosen, nullspace=null)
        return vector(w)

    return solve


def by_a_solver(rock):
    problem = fd.LinearVariationalProblem(rock.a, rock.L, w := fd.Function(rock.W), rock.bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=petsc_mpet.solver_parameters())

    def solve():
        solver.solve()
        return vector(w)

    return solve


def by_a_ksp(rock):
    ksp, known = PETSc.KSP().create(), []
    u, *others = (PETSc.IS().createGeneral(x.indices) for x in rock.W.dof_dset.field_ises)
    u.setBlockSize(2)
    linear = fd.TrialFunction(fd.VectorFunctionSpace(rock.mesh, "CG", 1))
    P = fd.assemble(fd.interpolate(linear, rock.W.sub(0).collapse()), mat_type="aij").petscmat
    petsc_mpet.set_fields(ksp.pc, displacement=u, networks=others, prolongation=P)

    def solve():
        if known != [rock.options]:
            read_options(ksp, petsc_mpet.solver_parameters() | rock.options)
            known[:] = [rock.options]
        A, b = rock.system()
        if rock.floats:
            A.setNullSpace(PETSc.NullSpace().create(vectors=[rock.rise]))
        ksp.setOperators(A)
        ksp.solve(b, x := b.duplicate())
        assert ksp.reason > 0
        return x

    return solve


# The changes. Each yields once for every solve that follows it.


def some_cells(rock, rng):
    """Return the cells round a vertex, or a wall that is one cell thick."""
    x, y = CELLS * rock.centres.dat.data_ro.T
    i, j = rng.integers(2, CELLS - 2, 2)
    return (np.floor(x) == i) if rng.random() < 0.5 else (abs(x - i) < 1) & (abs(y - j) < 1)


def a_few_cells(rock, rng, solve, method):
    coefficient = (rock.stiffness, rock.permeability)[rng.integers(2)]
    exponent = rng.choice([-9, -9, -7, -5, -2, 2, 5, 9])
    coefficient.assign(1).dat.data[some_cells(rock, rng)] = 10.0**exponent
    yield


def a_slow_drift(rock, rng, solve, method):
    coefficient, cells = (rock.stiffness, rock.permeability)[rng.integers(2)], some_cells(rock, rng)
    factor = rng.choice([0.85, 0.3, 0.03])
    coefficient.assign(1)
    for _ in range(6):
        coefficient.dat.data[cells] *= factor
        yield


def another_drain(rock, rng, solve, method):
    rock.drain = 6 - rock.drain
    yield


def floating_or_held(rock, rng, solve, method):
    rock.floats = not rock.floats
    yield


def other_options(rock, rng, solve, method):
    rock.options = [{}, *INNER_OPTIONS[method]][rng.integers(3)]
    yield


def an_interrupt(rock, rng, solve, method):
    """Ctrl-C comes within a set-up or a solve. PETSc's own entries into Python are left out."""
    rock.c["flow"].assign(float(rock.c["flow"]) * rng.choice([0.2, 1.1, 5]))
    calls, at = count(), int(10 ** rng.uniform(1.5, 4))

    def interrupt(frame, event, _):
        name = frame.f_code.co_filename
        is_ours = "/petsc_mpet/" in name and not name.endswith(("ksp.py", "pc.py", "capi.py"))
        if event == "call" and is_ours and next(calls) == at:
            raise KeyboardInterrupt

    if rock.mesh.comm.size == 1:  # Several ranks would be at different calls.
        sys.setprofile(interrupt)
        with suppress(KeyboardInterrupt, PETSc.Error):
            solve()
        sys.setprofile(None)
    yield


OF_COEFFICIENTS = [a_few_cells] * 4 + [a_slow_drift, an_interrupt]
ALL = [*OF_COEFFICIENTS, another_drain, floating_or_held, other_options]
CALLERS = {
    "solve": (by_solve, ALL),
    "solver": (by_a_solver, OF_COEFFICIENTS),
    "KSP": (by_a_ksp, ALL),
}


@pytest.mark.sweep("block form-SI-solver-0", "block form-unit-solve-0", "monolithic-SI-KSP-0")
@pytest.mark.mpi("block form-SI-solver-0", "block form-unit-KSP-1", "monolithic-SI-solve-1")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("method", INNER_OPTIONS)
def test_every_field_is_right_after_each_change(method, units, caller, seed):
    rock, (make, changes) = forms(method), CALLERS[caller]
    rng = np.random.default_rng([seed, len(method), len(units), len(caller)])
    rock.reset(units)
    solve, done = make(rock), []
    solve()
    for change in rng.choice(changes, 12):
        for _ in change(rock, rng, solve, method):
            done.append(change.__name__)
            rock.c["load"].assign(rng.uniform(1, 1.2))
            right, *others = rock.references()
            rounding = sum(rock.errors(x, right) for x in others)
            assert (rock.errors(solve(), right) < np.maximum(1e-6, 10 * rounding)).all(), done
