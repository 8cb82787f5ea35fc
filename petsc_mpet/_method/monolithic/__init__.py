"""The monolithic method: one multigrid cycle for any coupled system, such as Stokes–Biot flow.

The method needs neither the fields' physical meanings, nor material coefficients, nor a symmetric
matrix. Its first coarse level lowers the polynomial degree of the vector fields to 1 and keeps all
other fields. That level is the *degree-1 system*. Further levels come from smoothed aggregation.

- `solver.py` builds the whole preconditioner. Start reading there.
- `degree_1.py` forms the system with vector fields of degree 1.
- `coarse.py` chooses that system's solver: a factorization if it is small, or else multigrid.
- `fine.py` chooses the smoother on the original system.
- `null_space.py` finds the null vectors to ignore when a candidate solver is measured.
- `cycle.py` has the two-level cycle with the smoother that is tried first, block Gauss–Seidel.
- `nodes.py` groups the vector unknowns at each point, so that they are relaxed together.
- `modes.py` gives aggregation the node and the near-null-space values of each row.
- `scaling.py` scales a system's equations to make it symmetric if possible, and equilibrates it.
- `matching.py` permutes equations that were written with another field's test function.
"""

from .coarse import COUPLED_SYSTEM_CANDIDATES, is_cheap_to_factor
from .fine import VECTOR_FIELD_CANDIDATES
from .solver import Monolithic
