"""The Python classes that PETSc calls, MPETPC and MPETKSP, and the public function `summary`.

- `pc.py` and `ksp.py` have PETSc's callbacks.
- `preconditioner.py` has the state of one MPETPC: its options and its solvers.
- `solve.py` runs one solve of a KSP with the GMRES of `_krylov`.
- `choices.py` reads a KSP's tolerances, and finds whether the user has set a convergence test.
- `foreign.py` lets MPETKSP work with a PC other than MPETPC.
- `shelf.py` keeps set-ups between calls of Firedrake's `solve`.
- `reporter.py` and `summary.py` report on a finished solve.
"""

from .ksp import MPETKSP
from .pc import MPETPC
from .summary import summary
