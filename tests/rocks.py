"""Layered rock in SI units, on flat cells whose shape and coefficients can be drawn anew."""

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, dx, grad, inner, sym

from petsc_mpet.gallery import Problem

CELLS = {
    "triangles": lambda n: fd.UnitSquareMesh(4 * n, 2 * n),
    "quadrilaterals": lambda n: fd.UnitSquareMesh(4 * n, 2 * n, quadrilateral=True),
    "tetrahedra": lambda n: fd.UnitCubeMesh(n, n, n),
    "prisms": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n),
    "bricks": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), n),
}
WIDTH = 2000


class Rock:
    """A well in a slab that is on rollers, under a load on top, and drained at its far side."""

    def __init__(self, cells, n, flux=None, solid=True):
        self.mesh = mesh = CELLS[cells](n)
        self._unit = mesh.coordinates.dat.data_ro.copy()
        d, x = self._unit.shape[1], fd.SpatialCoordinate(mesh)
        self._cell_ratio = 2 if d == 2 else 1
        constants = fd.FunctionSpace(mesh, "DG", 0)
        well = fd.Function(constants).interpolate(fd.conditional(x[0] + x[1] * (d - 2) < 0.3, 1, 0))
        self.size, self.shape, self.dt = fd.Function(constants), Constant(np.eye(d)), Constant(1)

        spaces = [
            fd.FunctionSpace(mesh, *x)
            for x in ([("DG", flux[1] - 1), flux] if flux else [("CG", 1)])
        ]
        degree = 2 if cells in ("triangles", "quadrilaterals") else 1
        W = fd.MixedFunctionSpace(spaces + [fd.VectorFunctionSpace(mesh, "CG", degree)] * solid)
        (p, *trials), (q, *tests) = fd.TrialFunctions(W), fd.TestFunctions(W)
        a, L = Constant(1e-10) * p * q, Constant(1e-12) * self.dt * well * q
        floor = "bottom" if mesh.extruded else 2 * d - 1
        if flux:
            z, y = trials[0], tests[0]
            a += self.dt * div(z) * q + dot(fd.inv(self.shape) * z, y) / self.size - p * div(y)
            sealed = [1, *range(3, 2 * d - 1), floor, "top" if mesh.extruded else 2 * d]
            bcs = [fd.DirichletBC(W.sub(1), 0, side) for side in sealed]
        else:
            a += self.dt * self.size * dot(self.shape * grad(p), grad(q))
            bcs = [fd.DirichletBC(W.sub(0), 0, 2)]
        if solid:
            u, v, modulus = trials[-1], tests[-1], Constant(4e9)
            a += 2 * modulus * inner(sym(grad(u)), sym(grad(v))) + div(u) * q
            a += (modulus * div(u) - p) * div(v)
            L -= Constant(2e3) * v[d - 1]
            sides = [(1, 2), (3, 4)][: d - 1] + [floor]
            bcs += [fd.DirichletBC(W.sub(len(W) - 1).sub(k), 0, x) for k, x in enumerate(sides)]
        self.problem = Problem(
            a * dx(degree=4), L * dx(degree=4), fd.Function(W), fd.Function(W), None, bcs
        )

    def reshape(
        self, aspect=1, dip=0, anisotropy=1, angle=None, decades=0, grading=1, dt=1e9, seed=0
    ):
        """K is `anisotropy` times less across the bedding, which is at `angle` or else dips."""
        points, d = self._unit.copy(), self._unit.shape[1]
        points[:, 0] **= grading
        points *= WIDTH
        points[:, -1] = (
            points[:, -1] / aspect / self._cell_ratio + np.tan(np.radians(dip)) * points[:, 0]
        )
        self.mesh.coordinates.dat.data[:] = points
        turn = np.radians(dip if angle is None else angle)
        normal = np.array([-np.sin(turn), *[0] * (d - 2), np.cos(turn)])
        self.shape.assign(np.eye(d) - (1 - 1 / anisotropy) * np.outer(normal, normal))
        random = np.random.default_rng([seed, self.mesh.comm.rank])
        self.size.dat.data[:] = 1e-11 * 10 ** random.normal(0, decades, len(self.size.dat.data))
        self.dt.assign(dt)
        return self.problem
