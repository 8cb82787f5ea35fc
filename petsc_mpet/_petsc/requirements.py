"""What the solver needs of the installation."""

import numpy as np
from petsc4py import PETSc

from .._kernels import load_kernels
from .._report import MPETError
from .arrays import mpi


def check_installation(thing: PETSc.Object) -> None:
    """Raise MPETError on all ranks of `thing` if any lacks real scalars or the C kernels."""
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
    except OSError as error:
        fault = f"petsc_mpet has no folder in which to compile its kernels: {error}"
    if fault := max(mpi(thing).allgather(fault)):
        raise MPETError(fault)
