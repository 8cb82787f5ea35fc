"""Model problems in Firedrake, for trying out the solver.

The demos, the tests and the benchmarks use the same problems. Importing this module imports
Firedrake. Every function except ``shell_mesh`` returns a ``Problem``, which has the forms and the
boundary conditions, and makes a Firedrake solver for them.

- ``square`` and ``footing`` are the examples of Piersanti, Lee, Thompson, Mardal and Rognes,
  *Parameter robust preconditioning by congruence for multiple-network poroelasticity*.
- ``mpt``, ``cardiac`` and ``perfusion`` have fluid networks without a solid.
- ``brain`` has four networks, ``head`` adds Stokes flow to Biot's equations, and ``heart`` is
  nonlinear.
- ``reservoir`` and ``well`` are from geomechanics.
- ``mpet_problem`` and ``mpt_problem`` give the equations alone, for your own mesh, loads and
  boundary conditions.

Examples
--------
>>> import petsc_mpet
>>> from petsc_mpet import gallery
>>> problem = gallery.square(8)
>>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
>>> u, p0, p1, p2 = problem.solution.subfunctions
"""

from ._brain import brain, shell_mesh
from ._cases import cardiac, footing, mpt, square
from ._head import head
from ._heart import heart
from ._perfusion import perfusion
from ._problem import Problem, mpet_problem, mpt_problem
from ._reservoir import reservoir
from ._well import well

__all__ = [
    "Problem",
    "brain",
    "cardiac",
    "footing",
    "head",
    "heart",
    "mpet_problem",
    "mpt",
    "mpt_problem",
    "perfusion",
    "reservoir",
    "shell_mesh",
    "square",
    "well",
]
