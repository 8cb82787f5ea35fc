"""Brain perfusion: three networks with rank-one conductivities and boundaries of their own.

No parameters are stated. Units are mm, Pa and s. Writes perfusion.pvd for ParaView.
"""

from _cli import read_settings

from _steady import solve_and_write

from petsc_mpet import gallery

settings = read_settings(__doc__, n=(16, "cells along an edge"))
solve_and_write(gallery.perfusion(settings.n), settings.output / "perfusion.pvd")
