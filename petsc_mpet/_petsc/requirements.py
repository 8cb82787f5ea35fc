"""What the solver needs of the installation."""

import numpy as np
from petsc4py import PETSc

from .._kernels import load_kernels
from .._report import MPETError
from .arrays import mpi


def check_installation(thing: PETSc.Object) -> None:
    """Raise on all ranks of this object, if any of them cannot run the solver."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise MPETError(
            f"This PETSc has {np.dtype(PETSc.ScalarType)} scalars. petsc_mpet needs one that is "
            "real and in double precision, not complex."
        )
    fault = ""
    try:
        load_kernels()
    except RuntimeError as error:
        fault = str(error)
    if fault := max(mpi(thing).allgather(fault)):
        raise MPETError(fault)
