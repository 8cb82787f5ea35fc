"""The option `pc_mpet_omit_storage`, which leaves storage out of the networks' preconditioner.

The block of the fluid networks is K⊗L + Γ⊗M, where L is the Laplacian and M is the mass matrix. The
*pencil* (K, Γ) is two small matrices, and Γ normally includes the diagonal matrix S of storage
coefficients. The main variant of Piersanti et al., "Parameter robust preconditioning by congruence
for multiple-network poroelasticity", omits S both from the diagonalization (4.19) and from the
preconditioner (4.23). That variant fails where storage dominates, and is provided only to reproduce
the paper's results.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..._model import Model, Pencil
from ..._petsc import Scope, sparse
from ..._report import MPETError
from ..._system import FrontEnd, NetworkBlock


def without_storage(
    block: NetworkBlock, pencil: Pencil | None, model: Model, front_end: FrontEnd, scope: Scope
) -> tuple[NetworkBlock, Pencil]:
    """Return the block minus S⊗M, and the pencil with Γ − S in place of Γ."""
    mass = front_end.mass(scope, networks=True)
    if pencil is None or mass is None:
        raise MPETError(
            "pc_mpet_omit_storage needs all parameters of the model to be stated, and the "
            "networks' mass matrix, which comes from the UFL form or from set_fields."
        )
    matrix, nodes = scope.own(block.matrix.duplicate(copy=True)), np.arange(len(block.rows))
    shape, first = (len(nodes), matrix.getLocalSize()[0]), matrix.getOwnershipRange()[0]
    for rows, storage in zip(block.rows.T, model.storage, strict=True):
        network = scope.own(sparse(block.comm, shape, nodes, first + rows, rows >= 0))
        matrix.axpy(
            -storage, scope.own(mass.ptap(network)), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
    reduced = replace(pencil, Gamma=pencil.Gamma - np.diag(model.storage))
    return NetworkBlock(matrix, block.basis, block.rows), reduced
