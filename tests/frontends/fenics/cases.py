"""Test problems in plain UFL, which Firedrake, legacy FEniCS and DOLFINx can all assemble.

The domain is the unit square or cube. The solid is clamped at x = 0, and the networks' pressures
are prescribed at x = 1.
"""

from dataclasses import dataclass

import ufl
from ufl import div, dx, grad, inner, sym


@dataclass(frozen=True)
class Case:
    fields: tuple
    """The name, element family and degree of each field.

    u is the displacement and p0 the total pressure. p1 and p2 are networks, with fluxes z1 and z2.
    """
    firedrake: int
    """The largest number of iterations that this case takes in Firedrake, on one to three ranks."""
    dimension: int = 2
    cells: int = 16
    stiffening: float = 0
    exchange: float = 1e2
    quadrilaterals: bool = False
    anisotropy: float = 0
    """The fluxes' extra resistance in an oblique direction, which makes the PC hybridize them."""

    @property
    def names(self):
        return [name for name, *_ in self.fields]

    @property
    def drained(self):
        """The networks that have a Dirichlet condition. With fluxes as unknowns, none has."""
        has_fluxes = "z1" in self.names
        return [x for x in self.names if x in ("p1", "p2") and not has_fluxes]


U, P0, P1, P2 = ("u", "CG", 2), ("p0", "CG", 1), ("p1", "CG", 1), ("p2", "CG", 1)
FLUXES = ("z1", "RT", 1), ("z2", "RT", 1), ("p1", "DG", 0), ("p2", "DG", 0)
CASES = {
    "total pressure": Case((U, P0, P1, P2), 17),
    "another order, in 3D": Case((P2, U, P1, P0), 20, dimension=3, cells=6),
    "two fields, graded": Case((U, P1), 11, stiffening=1e3),
    "cubic": Case((("u", "CG", 3), ("p0", "CG", 2), ("p1", "CG", 2)), 17, cells=8),
    "quadrilaterals": Case((U, P0, P1, P2), 15, quadrilaterals=True),
    "networks alone": Case((P1, P2), 6, cells=32, exchange=1e-2),
    "fluxes": Case((U, *FLUXES), 21),
}
HYBRIDIZED = Case((("z1", "BDM", 1), ("p1", "DG", 0)), 11, 3, 5, anisotropy=1e3)


def forms(case, trials, tests, x, constant, permeability=1):
    """Return the forms a and L. `trials` and `tests` have the functions by the fields' names."""
    mu, lmbda = constant(1) + constant(case.stiffening) * x[0] ** 2, constant(4)
    networks = [name for name in ("p1", "p2") if name in trials]
    loading, a, L = sum(trials[name] for name in networks) / 2, 0, 0
    dilation = 0
    if "u" in trials:
        u, v = trials["u"], tests["u"]
        dilation = (trials["p0"] + loading) / lmbda if "p0" in trials else div(u)
        a += 2 * mu * inner(sym(grad(u)), sym(grad(v))) * dx
        a += trials.get("p0", lmbda * div(u) - loading) * div(v) * dx
        L += (1 + x[1]) * v[1] * dx
    if "p0" in trials:
        a += (div(u) - dilation) * tests["p0"] * dx
    for name, K in zip(networks, map(constant, (1e-2, 1e-5)), strict=False):
        p, q, flux = trials[name], tests[name], name.replace("p", "z")
        lost = constant(case.exchange) * sum(
            p - trials[other] for other in networks if other != name
        )
        a += (dilation / 2 + constant(1e-3) * p + lost) * q * dx
        if flux in trials:
            z, y = trials[flux], tests[flux]
            if case.anisotropy:
                a += constant(case.anisotropy) * (z[0] + z[1]) * (y[0] + y[1]) / K * dx
            a += (inner(z, y) / K - p * div(y) + div(z) * q) * dx
        else:
            a += K * permeability * inner(grad(p), grad(q)) * dx
        L += x[0] * q * dx
    return a, L


def residual(case, unknowns, tests, x, constant):
    """Return the nonlinear residual for a solid whose permeability grows with its dilation."""
    law = ufl.exp(div(unknowns["u"]) / 2)
    a, L = forms(case, unknowns, tests, x, constant, law)
    return a - 0.1 * L
