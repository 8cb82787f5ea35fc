"""Steady blood flow through the arteries, capillaries and veins in a cube of heart muscle.

There is no solid: the unknowns are the three pressures (multi-compartment Darcy flow, which the
paper calls MPT). The system is symmetric positive definite, and is solved by CG. Units are mm, kPa
and s. Writes cardiac.pvd for ParaView.
"""

from _cli import read_settings

from _steady import solve_and_write

from petsc_mpet import gallery

settings = read_settings(
    __doc__,
    n=(16, "number of cells along each edge of the cube"),
    conductivity=((1.0, 2.0, 10.0), "conductivities of the arteries, capillaries and veins"),
    exchange=(
        (0.02, 0.0, 0.05),
        "exchange coefficients: artery-capillary, artery-vein, capillary-vein",
    ),
)
problem = gallery.cardiac(
    settings.n, conductivity=settings.conductivity, exchange=settings.exchange
)
solve_and_write(problem, settings.output / "cardiac.pvd")
