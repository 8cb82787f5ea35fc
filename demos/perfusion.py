"""Steady brain perfusion: the pressures in the arterioles, capillaries and venules, solved by CG.

Arterioles and venules conduct in one direction only, so their conductivity tensors have rank one,
and the three networks have different boundary conditions. The preconditioner is given no
coefficients, and finds what it needs in the matrix. Units are mm, Pa and s. Writes perfusion.pvd
for ParaView.
"""

from _cli import read_settings

from _steady import solve_and_write

from petsc_mpet import gallery

settings = read_settings(__doc__, n=(16, "number of cells along each edge of the cube"))
solve_and_write(gallery.perfusion(settings.n), settings.output / "perfusion.pvd")
