"""The monolithic method: one multigrid cycle for any coupled system, such as Stokes–Biot flow.

The method needs no physical roles, coefficients or symmetry. Its first coarse level lowers the
degree of the vector fields to 1, and its further levels come from smoothed aggregation.

- `solver.py` builds the whole preconditioner. Start reading there.
- `degree_1.py` forms the system with vector fields of degree 1.
- `coarse.py` chooses that system's solver: a factorization if it is small, or else multigrid.
- `fine.py` chooses the smoother on the original system, and `cycle.py` has the usual one.
- `nodes.py` and `modes.py` find what the smoothers and aggregation need to know about the rows.
- `scaling.py` makes a system symmetric if it can, and equilibrates it.
- `matching.py` reorders equations that stand in the rows of other fields.
"""

from .coarse import COUPLED_SYSTEM, is_cheap_to_factor
from .fine import VECTOR_FIELDS
from .solver import Monolithic
