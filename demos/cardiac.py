"""Arteries, capillaries and veins in heart muscle: the pressure-only MPT system, under CG.

Units are mm, kPa and s. Writes cardiac.pvd for ParaView.
"""

from _cli import read_settings

from _steady import solve_and_write

from petsc_mpet import gallery

settings = read_settings(
    __doc__,
    n=(16, "cells along an edge"),
    conductivity=((1.0, 2.0, 10.0), "of arteries, capillaries and veins"),
    exchange=((0.02, 0.0, 0.05), "artery-capillary, artery-vein, capillary-vein"),
)
problem = gallery.cardiac(
    settings.n, conductivity=settings.conductivity, exchange=settings.exchange
)
solve_and_write(problem, settings.output / "cardiac.pvd")
