"""The physical parameters of the MPET equations, and the dense algebra on them. No PETSc.

- `values.py` parses numbers from text, sequences and Firedrake `Constant`s.
- `parameters.py` checks the parameters that the user states. For J fluid networks it forms two J×J
  matrices from them: K for diffusion, and Γ for storage, exchange and compressibility.
- `congruence.py` finds the matrix P that makes both PᵀKP and PᵀΓP diagonal.
- `recommended.py` has `solver_parameters`, the recommended PETSc options.
"""

from .congruence import congruence
from .parameters import (
    MAX_NETWORKS,
    NAMES,
    SYMBOLS,
    Model,
    Parameters,
    Pencil,
    check_values,
    option_name,
)
from .recommended import solver_parameters
from .values import numbers, refusal
