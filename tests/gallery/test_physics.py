"""The gallery's problems, solved with the PC, against independent analytical solutions."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from channels import ORDER_ONE, channel
from firedrake import cos, div, dx, grad, pi, sin, sym

from petsc_mpet import Parameters, gallery, solver_parameters

TIGHT = solver_parameters(rtol=1e-11)


def manufactured_errors(n, lmbda):
    """Return the L2 errors of one step from rest, for a manufactured solution.

    They are the errors of grad u, the total pressure, both network pressures and grad p₁.
    """
    mu, dt, xi, alpha, storage, K = 1.5, 0.3, 2.0, [0.6, 0.3], [0.1, 0.4], [1.0, 0.2]
    mesh = fd.UnitSquareMesh(n, n)
    parameters = Parameters(
        mu=mu, lmbda=lmbda, alpha=alpha, storage=storage, conductivity=K, exchange=xi, dt=dt
    )
    problem, (x, y) = gallery.mpet_problem(mesh, 2, parameters), fd.SpatialCoordinate(mesh)
    lmbda = problem.parameters.lmbda
    swirl = fd.as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
    u = swirl + fd.as_vector([sin(x * y), x * cos(y)]) / lmbda
    p = [sin(pi * x) * cos(y), cos(2 * x) * (1 + y * y)]
    p0 = lmbda * div(u) - alpha[0] * p[0] - alpha[1] * p[1]
    stress = 2 * mu * sym(grad(u)) + p0 * fd.Identity(2)

    v, _, *q = fd.TestFunctions(problem.space)
    measure = {"degree": 6}
    problem.L = -fd.inner(div(stress), v) * dx(**measure)
    problem.L += fd.inner(stress * fd.FacetNormal(mesh), v) * fd.ds(**measure)
    for j in 0, 1:
        flow = -K[j] * div(grad(p[j])) + xi * (p[j] - p[1 - j])
        problem.L -= (storage[j] * p[j] + alpha[j] * div(u) + dt * flow) * q[j] * dx(**measure)
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), u, (1, 3))]
    problem.bcs += [fd.DirichletBC(problem.space.sub(2 + j), p[j], "on_boundary") for j in (0, 1)]
    problem.solver(TIGHT).solve()

    uh, p0h, p1h, p2h = problem.solution.subfunctions
    errors = [grad(u - uh), p0 - p0h, p[0] - p1h, p[1] - p2h, grad(p[0] - p1h)]
    return np.sqrt([fd.assemble(fd.inner(error, error) * dx(**measure)) for error in errors])


@pytest.mark.slow
@pytest.mark.parametrize("lmbda", [1, 1e6])
def test_taylor_hood_rates(lmbda):
    rates = np.log2(manufactured_errors(16, lmbda) / manufactured_errors(32, lmbda))
    assert (rates > np.array([2, 2, 2, 2, 1]) - 0.1).all(), rates


def test_terzaghi_consolidation():
    mu, lmbda, alpha, storage, K, load, steps, end = 1.0, 2.0, 0.9, 0.05, 0.1, 3.0, 200, 0.5
    mesh = fd.UnitIntervalMesh(50)
    parameters = Parameters(
        mu=mu, lmbda=lmbda, alpha=alpha, storage=storage, conductivity=K, dt=end / steps
    )
    problem = gallery.mpet_problem(mesh, 1, parameters)
    problem.L += load * fd.TestFunctions(problem.space)[0][0] * fd.ds(1)
    problem.bcs = [fd.DirichletBC(problem.space.sub(i), 0, side) for i, side in [(0, 2), (2, 1)]]
    solver = problem.solver(TIGHT, constant_jacobian=True)
    for _ in range(steps):
        solver.solve()
        problem.advance()

    modulus = lmbda + 2 * mu
    capacity = storage + alpha**2 / modulus
    initial, k = alpha * load / modulus / capacity, np.pi * (np.arange(50)[:, None] + 0.5)
    depth = mesh.coordinates.dat.data_ro.ravel()
    series = (2 * initial / k * np.sin(k * depth) * np.exp(-(k**2) * K / capacity * end)).sum(
        axis=0
    )
    assert problem.solution.sub(2).dat.data_ro == pytest.approx(series, abs=2e-3 * initial)


@pytest.mark.slow
def test_geertsmas_subsidence():
    """Geertsma's solution is for a horizontal, uniformly depleted disc.

    One time step of a century depletes the reservoir uniformly.
    """
    radius, depth, thickness, alpha, mu, poisson = 1000, 1500, 30, 0.8, 2e9, 0.25
    problem = gallery.reservoir(4, dip=0)
    problem.parameters.dt.assign(3e9)
    problem.solver(solver_parameters()).solve()
    u, p = problem.solution.subfunctions
    mesh, distances = p.function_space().mesh(), np.array([1, 500, 1000, 1500, 2000])
    drawdown = -fd.PointEvaluator(mesh, [[0, 500, -depth]]).evaluate(p)[0]
    found = -fd.PointEvaluator(mesh, [[r, 0, -0.1] for r in distances]).evaluate(u)[:, 2]

    def integrand(k):
        bessel = scipy.special.j1(k) * scipy.special.j0(k * distances / radius)
        return bessel * np.exp(-k * depth / radius)

    compaction = alpha * (1 - 2 * poisson) / (2 * mu * (1 - poisson)) * drawdown * thickness
    bowl = 2 * (1 - poisson) * compaction * scipy.integrate.quad_vec(integrand, 0, 40)[0]
    assert found == pytest.approx(bowl, abs=0.05 * bowl[0])


@pytest.mark.slow
def test_strong_exchange_makes_two_networks_one():
    """Two strongly coupled networks, each with half of every coefficient, give Biot's solution."""
    mesh, solutions = fd.UnitSquareMesh(12, 12), []
    for J in 1, 2:
        shares = {"alpha": 0.8 / J, "storage": 0.2 / J, "conductivity": 0.1 / J}
        problem = gallery.mpet_problem(mesh, J, Parameters(mu=1, lmbda=5, exchange=1e7, **shares))
        tests = fd.TestFunctions(problem.space)
        problem.L -= (tests[0][1] + tests[2]) * dx  # The source feeds the first network alone.
        problem.bcs = [fd.DirichletBC(problem.space.sub(i), 0, 3) for i in (0, *range(2, 2 + J))]
        problem.solver(TIGHT).solve()
        solutions.append(problem.solution.subfunctions)
    biot, two = solutions
    for one, other in zip([*biot, biot[-1]], two, strict=True):
        assert fd.errornorm(one, other) < 1e-6 * fd.norm(one)


def layers_in_closed_form(c, water, brain):
    """Return the exact fields for a layer of fluid on a layer of tissue, after one step from rest.

    Nothing depends on x, and a shear stress of 1 acts on top of the fluid. `c` has the
    coefficients, and `water` and `brain` are the two submeshes.
    """
    mu = c.youngs_modulus / (2 + 2 * c.poisson_ratio)
    lmbda = 2 * mu * c.poisson_ratio / (1 - 2 * c.poisson_ratio)
    modulus, K, inertia = lmbda + 2 * mu, c.permeability / c.viscosity, c.density / c.dt
    capacity = (c.storage + c.alpha**2 / modulus) / c.dt
    k, m = np.sqrt(capacity / K), np.sqrt(inertia / c.viscosity)

    def fields(x, y, f):
        level, bulge, rise, even, odd, shear = x
        load = inertia * rise / 2
        p = level + bulge * f.cosh(k * y)
        lift = (c.alpha * (level * y + bulge * f.sinh(k * y) / k) - load * y) / modulus
        along = even * f.cosh(m * (y - 0.5)) + odd * f.sinh(m * (y - 0.5))
        p0 = lmbda * (c.alpha * p - load) / modulus - c.alpha * p
        return (along, rise), inertia * rise * (1 - y), (shear * y, lift), p0, p

    def conditions(x):
        level, bulge, rise, even, odd, shear = x
        _, pf, (slide, lift), _, p = fields(x, 0.5, np)
        friction = c.slip * c.viscosity / np.sqrt(c.permeability)
        return [
            capacity * level + c.alpha * -pf / modulus / c.dt - c.inflow,
            p - pf,
            rise - lift / c.dt + K * bulge * k * np.sinh(k / 2),
            c.viscosity * m * (even * np.sinh(m / 2) + odd * np.cosh(m / 2)) - 1,
            c.viscosity * m * odd - mu * shear,
            mu * shear - friction * (even - slide / c.dt),
        ]

    x = list(map(float, scipy.optimize.fsolve(conditions, np.ones(6), xtol=1e-12)))
    upper, lower = (fields(x, fd.SpatialCoordinate(mesh)[1], fd) for mesh in (water, brain))
    return [fd.as_vector(x) if isinstance(x, tuple) else x for x in (*upper[:2], *lower[2:])]


@pytest.mark.slow
def test_fluid_over_tissue_converges_to_its_closed_form():
    errors = []
    for n in 8, 16:
        problem = channel(n, **ORDER_ONE)
        W = problem.space
        exact = layers_in_closed_form(SimpleNamespace(**ORDER_ONE), W[0].mesh(), W[2].mesh())
        problem.L += fd.TestFunctions(W)[0][0] * fd.ds(4, domain=W[0].mesh())
        sides = {0: (1, 2), 2: (1, 2, 3)}
        problem.bcs = [fd.DirichletBC(W.sub(k), exact[k], tags) for k, tags in sides.items()]
        problem.solver(solver_parameters()).solve()
        pairs = zip(exact, problem.solution.subfunctions, strict=True)
        errors.append([fd.errornorm(right, found) / fd.norm(found) for right, found in pairs])
    assert max(errors[1]) < 2e-3 and (np.divide(*errors) > 3.5).all()
