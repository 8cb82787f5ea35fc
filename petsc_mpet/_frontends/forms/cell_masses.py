"""Each cell's own mass matrix of a flux, recovered from two assembled matrices.

The libraries assemble whole matrices, and none offers its cell matrices in a way that the others
share. But an entry of a flux's mass matrix is a sum over at most two cells. If the same form is
assembled again with a weight that differs between neighbouring cells, the two sums give both terms.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, any_rank, cell_blocks, multiply, numbering, sparse
from .moduli import replace_nodes
from .terms import Piece, ufl_of

# With so many colours, a tenth of the cells clash with a neighbour in each round of colouring.
_COLOURS = 64


def flux_form(
    pieces: Sequence[Piece], field: int, copy: int, test: Any, trial: Any, weight: Any
) -> Any:
    """Return the terms that couple a flux to itself within cells, each times `weight`.

    `test` and `trial` are on the flux's own space. A field may hold several fluxes, of which `copy`
    chooses one.
    """
    ufl, integrals, count = ufl_of(pieces[0].form), [], len(test)
    for piece in (x for x in pieces if field in x.fields[0] and field in x.fields[1]):
        form, replacements = ufl.algorithms.expand_derivatives(piece.form), {}
        for old, new, fields in zip(form.arguments(), (test, trial), piece.fields, strict=True):
            first = fields.index(field) + copy * count
            for before, after in (old, new), (ufl.grad(old), ufl.grad(new)):
                table = np.zeros((len(fields), *after.ufl_shape[1:]), object)
                for index in np.ndindex(after.ufl_shape):
                    table[(first + index[0], *index[1:])] = after[index]
                replacements[before] = ufl.as_tensor(table.reshape(before.ufl_shape).tolist())
        for integral in (x for x in form.integrals() if "interior" not in x.integral_type()):
            integrand = replace_nodes(ufl, integral.integrand(), replacements)
            if not isinstance(integrand, ufl.classes.Zero):
                integrals.append(integral.reconstruct(weight * integrand))
    return ufl.Form(integrals)


def cell_masses(
    comm: MPI.Intracomm, nodes: NDArray, owned: int, assemble: Callable[[NDArray], PETSc.Mat]
) -> NDArray | None:
    """Return the matrix of each of this rank's cells, or None if three cells share a node.

    `nodes` has the global numbers of each cell's nodes, and this rank has `owned` nodes. `assemble`
    takes a weight for each cell.
    """
    cells, count = nodes.shape
    with Scope() as scope:
        slots = np.arange(nodes.size).reshape(nodes.shape)
        incidence = scope.own(sparse(comm, (nodes.size, owned), slots, nodes, 1))

        def across(values: NDArray) -> NDArray:
            """Return, at each node of each cell, the value of the other cell there, or zero."""
            own = values.repeat(count)
            return (multiply(incidence, multiply(incidence, own, True)) - own).reshape(nodes.shape)

        if any_rank(comm, across(np.ones(cells)) > 1):
            return None
        random, colours, clashes = np.random.default_rng(comm.rank), np.zeros(cells), np.ones(cells)
        while any_rank(comm, clashes):
            colours = np.where(clashes, random.integers(1, _COLOURS + 1, cells), colours)
            others = across(colours)
            clashes = (others == colours[:, None]).any(axis=1)
        neighbours = across(1 + numbering(comm, (cells,)))
        plain, weighted = (
            cell_blocks(scope.own(assemble(x)), nodes, nodes) for x in (np.ones(cells), colours)
        )
    is_shared = (neighbours[:, :, None] == neighbours[:, None, :]) & (neighbours[:, :, None] > 0)
    own_share = (weighted - others[:, :, None] * plain) / (colours[:, None] - others)[:, :, None]
    return np.where(is_shared, own_share, plain)
