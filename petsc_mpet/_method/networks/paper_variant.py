"""The paper's main variant, in which neither P nor the modes know of storage.

It fails where storage dominates, and is here to reproduce the paper.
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
    """Return the block less S⊗M, and its pencil."""
    mass = front_end.mass(scope, networks=True)
    if pencil is None or mass is None:
        raise MPETError("pc_mpet_omit_storage needs all parameters stated, and a mass matrix.")
    matrix, nodes = scope.own(block.matrix.duplicate(copy=True)), np.arange(len(block.rows))
    shape, first = (len(nodes), matrix.getLocalSize()[0]), matrix.getOwnershipRange()[0]
    for rows, storage in zip(block.rows.T, model.storage, strict=True):
        network = scope.own(sparse(block.comm, shape, nodes, first + rows, rows >= 0))
        matrix.axpy(
            -storage, scope.own(mass.ptap(network)), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
    reduced = replace(pencil, Gamma=pencil.Gamma - np.diag(model.storage))
    return NetworkBlock(matrix, block.basis, block.rows), reduced
