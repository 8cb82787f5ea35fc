"""Undrained solids with stiff bedding, and Biot coefficients that are tensors.

These need the *correction by direction* of the pressures' Schur complement, whose KSP has the
prefix `mpet_directions_`.
"""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dot, dx, grad, inner, outer, sym
from helpers import checked_iterations, options
from viewing import Viewed

from petsc_mpet.gallery import Problem


@cache
def bedded(n, d=2, total=False):
    """Return a function that sets the material of a block of shale, and returns the problem.

    That function takes the ratio of the stiffness along the bedding to that across it, and the
    bedding's angle in degrees. The units are SI, and `total` adds a total pressure.
    """
    mesh = fd.SquareMesh(n, n, 10) if d == 2 else fd.CubeMesh(n, n, n, 10)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    W = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", 2), *[Q] * (1 + total)])
    (u, *_, p), (v, *_, q) = trials, tests = fd.TrialFunctions(W), fd.TestFunctions(W)
    mu, lmbda, K, extra = Constant(2e9), Constant(1e9), Constant(0), Constant(0)
    normal, alpha, x = Constant(np.ones(d)), Constant(np.eye(d)), fd.SpatialCoordinate(mesh)
    along = fd.Identity(d) - outer(normal, normal)
    strain, virtual = sym(grad(u)), sym(grad(v))
    a = 2 * mu * inner(strain, virtual) + extra * inner(along * strain * along, virtual)
    if total:
        dilation = (trials[1] + p) / lmbda
        a += trials[1] * div(v) + (div(u) - dilation) * tests[1] + dilation * q
    else:
        a += lmbda * div(u) * div(v) - p * inner(alpha, virtual) + inner(alpha, strain) * q
    a += K * dot(grad(p), grad(q))
    L = Constant(-1e5) * x[0] * v[d - 1] * fd.ds(2 * d)
    sides = [(1, 2), (3, 4)][: d - 1] + [2 * d - 1]
    bcs = [fd.DirichletBC(W.sub(0).sub(k), 0, side) for k, side in enumerate(sides)]
    bcs.append(fd.DirichletBC(W.sub(1 + total), 0, 2 * d))
    problem = Problem(a * dx, L, fd.Function(W), fd.Function(W), None, bcs)

    def material(ratio, angle, alphas=(0.6, 0.85), conductivity=1e-17):
        across = np.array([-np.sin(np.radians(angle)), *[0] * (d - 2), np.cos(np.radians(angle))])
        normal.assign(across)
        extra.assign(5e9 * (ratio - 1))
        alpha.assign(alphas[0] * np.eye(d) + (alphas[1] - alphas[0]) * np.outer(across, across))
        K.assign(conductivity)
        return problem

    return material


@pytest.mark.sweep("1-0", "30-30", "100-90")
@pytest.mark.mpi("30-30")
@pytest.mark.parametrize("angle", [0, 30, 90])
@pytest.mark.parametrize("ratio", [1, 3, 10, 30, 100])
def test_stiff_bedding(ratio, angle):
    assert max(checked_iterations(bedded(n)(ratio, angle)) for n in (12, 32)) <= 45


@pytest.mark.slow
@pytest.mark.mpi("{'d': 3, 'n': 6}-30")
@pytest.mark.parametrize("ratio", [3, 30])
@pytest.mark.parametrize("kind", [{"d": 3, "n": 6}, {"total": True, "n": 24}], ids=str)
def test_in_3d_and_with_a_total_pressure(kind, ratio):
    assert checked_iterations(bedded(**kind)(ratio, 30)) <= 45


@pytest.mark.parametrize("conductivity", [1e-14, 1e-12, 1e-10, 1e-7])
def test_stiff_bedding_from_undrained_to_drained(conductivity):
    assert checked_iterations(bedded(32)(30, 30, conductivity=conductivity)) <= 45


@pytest.mark.parametrize("angle", [0, 30])
@pytest.mark.parametrize("alphas", [(0.25, 1), (1, 0.25)], ids=str)
def test_a_biot_tensor(alphas, angle):
    assert checked_iterations(bedded(32)(1, angle, alphas)) <= 45


def test_only_an_anisotropic_solid_gets_the_correction():
    for ratio in 1, 30:
        solver = bedded(12)(ratio, 30).solver(options())
        solver.solve()
        assert ("directions" in Viewed(solver).pcs) == (ratio > 1)


@pytest.mark.mpi
def test_the_transposed_correction_is_the_transpose():
    solver = bedded(12)(30, 30).solver(options())
    solver.solve()
    assert "directions" in Viewed(solver).pcs
    pc = solver.snes.ksp.pc
    x, y, forward, back = (pc.getOperators()[0].createVecLeft() for _ in range(4))
    for seed, vector in enumerate((x, y)):
        vector.array_w[:] = np.random.default_rng(seed).normal(size=vector.local_size)
    pc.apply(x, forward)
    pc.applyTranspose(y, back)
    assert forward.dot(y) == pytest.approx(back.dot(x), rel=1e-6)
