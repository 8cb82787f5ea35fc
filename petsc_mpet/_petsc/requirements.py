"""Check that the installation can run the solver: PETSc's scalar type, and the C kernels."""

import numpy as np
from petsc4py import PETSc

from .._kernels import load_kernels
from .._report import MPETError
from .arrays import mpi


def check_installation(thing: PETSc.Object) -> None:
    """Raise `MPETError` unless PETSc has real double-precision scalars and the C kernels load.

    If the kernels fail on one rank, all ranks of the communicator of `thing` raise the error.
    """
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise MPETError(
            f"This PETSc has {np.dtype(PETSc.ScalarType)} scalars. petsc_mpet needs a PETSc that "
            "was built with real scalars in double precision, not complex ones."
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
