"""Random finite element problems. A seed sets the formulation, mesh, units, data and boundaries."""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, dx, grad, inner, sym

from petsc_mpet.gallery import Problem

MESHES = {
    "triangles": lambda: fd.UnitSquareMesh(10, 10),
    "quadrilaterals": lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(3, 3, 3),
}
# The fields in addition to two network pressures, and the cells' shape. The quick tests use only
# the first few kinds, so that few forms are compiled.
KINDS = [
    (("u", "total"), "triangles"),
    (("u", "fluxes"), "triangles"),
    (("u",), "quadrilaterals"),
    ((), "triangles"),
    (("u",), "triangles"),
    (("u", "total"), "quadrilaterals"),
    (("u", "total"), "tetrahedra"),
    (("u", "fluxes"), "tetrahedra"),
]
NAMES = "mu", "lmbda", "dt", "exchange", "weight", "traction", "source", "shift", "head"


@cache
def _template(fields, cells):
    """Return a backward Euler step in which every coefficient is a `Constant`.

    The result is the problem, its constants by name, its subspaces by name, the indicator function
    of the loaded region, the mesh, and the mesh's original coordinates.
    """
    mesh = MESHES[cells]()
    d, with_fluxes = len(fd.SpatialCoordinate(mesh)), "fluxes" in fields
    Q = fd.FunctionSpace(mesh, *(("DG", 0) if with_fluxes else ("CG", 1)))
    spaces = {"u": fd.VectorFunctionSpace(mesh, "CG", 2), "total": Q}
    spaces = {name: spaces[name] for name in spaces if name in fields} | {0: Q, 1: Q}
    if with_fluxes:
        spaces |= dict.fromkeys(("z0", "z1"), fd.FunctionSpace(mesh, "RT", 1))
    W = fd.MixedFunctionSpace(list(spaces.values()))
    previous, c = fd.Function(W), {name: Constant(1) for name in NAMES}
    c |= {(name, j): Constant(1) for name in ("alpha", "storage", "K") for j in (0, 1)}
    new, old, test = (
        dict(zip(spaces, x, strict=True))
        for x in (fd.TrialFunctions(W), fd.split(previous), fd.TestFunctions(W))
    )
    where = fd.Function(fd.FunctionSpace(mesh, "DG", 0))

    def load(x):
        return c["alpha", 0] * x[0] + c["alpha", 1] * x[1]

    def dilation(x):
        return (x["total"] + load(x)) / c["lmbda"] if "total" in x else div(x["u"])

    def content(x, j):
        return c["storage", j] * x[j] + (c["alpha", j] * dilation(x) if "u" in x else 0)

    a, L = 0, c["dt"] * c["source"] * where * test[1] * dx
    if "u" in new:
        u, v = new["u"], test["u"]
        stress = new["total"] if "total" in new else c["lmbda"] * div(u) - load(new)
        a += 2 * c["mu"] * inner(sym(grad(u)), sym(grad(v))) + stress * div(v)
        L += c["traction"] * where * v[0] * fd.ds - c["weight"] * v[d - 1] * dx
    if "total" in new:
        a += (div(new["u"]) - dilation(new)) * test["total"]
    for j in 0, 1:
        p, q = new[j], test[j]
        a += (content(new, j) + c["dt"] * c["exchange"] * (p - new[1 - j])) * q
        L += content(old, j) * q * dx
        if with_fluxes:
            z, y = new[f"z{j}"], test[f"z{j}"]
            a += dot(z, y) / c["K", j] - p * div(y) + c["dt"] * div(z) * q
        else:
            a += c["dt"] * c["K", j] * inner(grad(p), grad(q))
    problem = Problem(a * dx, L, fd.Function(W), previous, None, [])
    parts = dict(zip(spaces, W.subspaces, strict=True))
    return problem, c, parts, where, mesh, mesh.coordinates.dat.data_ro.copy()


def draw(seed, ordinary=False, **given):
    """Return a random nonsingular problem that starts from rest, and the random generator.

    In an `ordinary` problem, every factor that would range over many orders of magnitude is 1. The
    keywords `given` set constants by name.
    """
    rng = np.random.default_rng(seed)
    fields, cells = KINDS[seed % len(KINDS)]
    problem, c, parts, where, mesh, unit = _template(fields, cells)
    d = unit.shape[1]

    def decades(low, high):
        return 1 if ordinary else 10 ** rng.uniform(low, high)

    def some_sides():
        return rng.choice(range(1, 2 * d + 1), rng.integers(1, 2 * d + 1), replace=False).tolist()

    mesh.coordinates.dat.data[:] = unit
    corner = rng.uniform(0, 0.6, d)
    inside = [abs(x - Constant(x0 + 0.2)) < 0.3 for x, x0 in zip(mesh.coordinates, corner)]  # noqa: B905
    where.interpolate(fd.conditional(fd.And(*inside[:2]), 1, 0))

    metre, pascal, second = (decades(-6, 6) for _ in range(3))
    points = unit ** rng.choice([1, 1, 2], d)
    points[:, -1] *= rng.choice([1, decades(-2.5, 0)])
    points[:, 0] += rng.integers(2) * rng.uniform(-1, 1) * points[:, -1]
    mesh.coordinates.dat.data[:] = metre * points

    drainage = decades(-8, 4)
    values = {"mu": pascal, "lmbda": pascal * decades(0, 5 if "total" in fields else 2)}
    values |= {
        "dt": second,
        "exchange": rng.integers(2) * drainage * decades(-4, 3) / pascal / second,
    }
    for j in 0, 1:
        values["alpha", j] = rng.uniform(0.05, 0.5)
        values["storage", j] = rng.integers(2) * decades(-5, 0) / pascal
        values["K", j] = drainage * decades(-3, 0) * metre**2 / pascal / second
    # One load has full size. Each other load is zero, or smaller by up to eight orders of
    # magnitude.
    loads = {"weight": pascal / metre, "traction": pascal, "shift": metre} if "u" in parts else {}
    loads |= {"source": 1 / second} | ({} if "fluxes" in fields else {"head": pascal})
    shares = rng.permutation(
        [1, *(rng.integers(2) * decades(-8, 0) for _ in range(len(loads) - 1))]
    )
    values |= {name: share * loads[name] for name, share in zip(loads, shares, strict=True)}
    for name, value in values.items():
        c[name].assign(given.get(name[0] if isinstance(name, tuple) else name, value))

    x, problem.bcs = fd.SpatialCoordinate(mesh) / Constant(metre), []
    if "u" in parts:
        moved = c["shift"] * fd.as_vector([x[0] * x[d - 1] + x[0] ** 2] * d)
        problem.bcs.append(fd.DirichletBC(parts["u"], moved, some_sides()))
        if rng.integers(2):
            problem.bcs.append(fd.DirichletBC(parts["u"].sub(0), 0, (1, 2)))
    for j in 0, 1:
        if "fluxes" in fields:  # At least one side is not sealed, so that the pressure is unique.
            sealed = some_sides()[1:]
            problem.bcs += [fd.DirichletBC(parts[f"z{j}"], 0, sealed)] if sealed else []
        else:
            problem.bcs.append(fd.DirichletBC(parts[j], c["head"] * (1 + x[j]), some_sides()))
    problem.previous.zero()
    problem.solution.zero()
    return problem, rng
