"""Stokes flow above poroelastic tissue in the unit square, with the equations of `gallery.head`."""

import firedrake as fd
from firedrake import conditional

from petsc_mpet import gallery

# Parameters of order one, to use instead of the defaults, which are a brain's in SI units.
ORDER_ONE = dict(viscosity=1, density=1, youngs_modulus=1, permeability=0.1, storage=0.5, dt=0.25)
ORDER_ONE |= dict(poisson_ratio=0.3, alpha=0.8, slip=2, inflow=1)


def channel(n=12, **changes):
    """Return the problem on an n × n mesh, with `changes` to the parameters of `gallery.head`.

    The fluid is above y = 1/2 and the tissue is below. The top edge is the fluid's outlet, and the
    other three edges are walls.
    """
    square = fd.UnitSquareMesh(n, n)
    y = fd.SpatialCoordinate(square)[1]
    cells, facets = (fd.FunctionSpace(square, family, 0) for family in ("DG", "HDiv Trace"))
    parts = [(cells, conditional(y > 0.5, 1, 0)), (cells, conditional(y < 0.5, 1, 0))]
    parts.append((facets, conditional(abs(y - 0.5) < 1e-9, 1, 0)))
    markers = [fd.Function(space).interpolate(inside) for space, inside in parts]
    mesh = fd.RelabeledMesh(square, markers, [7, 8, 9])
    return gallery.head(mesh, fluid=7, tissue=8, interface=9, outlet=4, wall=(1, 2, 3), **changes)
