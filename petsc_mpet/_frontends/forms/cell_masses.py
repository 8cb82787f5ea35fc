"""Each cell's own mass matrix of a flux, from a few assembled matrices.

The libraries assemble whole matrices, and none offers its cell matrices in a way that the others
share. So the cells are coloured such that neighbours differ, and the form is assembled on one
colour at a time. Cells of one colour share no flux, so the result shows each of their matrices.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, allreduce, any_rank, cell_blocks, multiply, restriction_matrix
from .moduli import replace_nodes
from .terms import Piece, ufl_of


def flux_form(pieces: Sequence[Piece], field: int, test: Any, trial: Any, weight: Any) -> Any:
    """Return the terms that couple a flux to itself within cells, each times `weight`.

    `test` and `trial` are on the flux's own space.
    """
    ufl, integrals = ufl_of(pieces[0].form), []
    for piece in (x for x in pieces if field in x.fields[0] and field in x.fields[1]):
        form, replacements = ufl.algorithms.expand_derivatives(piece.form), {}
        for old, new, fields in zip(form.arguments(), (test, trial), piece.fields, strict=True):
            first = fields.index(field)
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
        incidence = scope.own(restriction_matrix(comm, nodes.ravel(), owned))

        def across(values: NDArray) -> NDArray:
            """Return, at each node of each cell, the value of the other cell there, or zero."""
            own = values.repeat(count)
            return (multiply(incidence, multiply(incidence, own, True)) - own).reshape(nodes.shape)

        if any_rank(comm, across(np.ones(cells)) > 1):
            return None
        masses, colours = np.zeros((cells, count, count)), _colours(comm, across, cells)
        for colour in range(1, 1 + int(allreduce(comm, colours.max(initial=0), MPI.MAX))):
            chosen = colours == colour
            with Scope() as temporary:
                matrix = temporary.own(assemble(1.0 * chosen))
                masses[chosen] = cell_blocks(matrix, nodes[chosen], nodes[chosen])
    return masses


def _colours(comm: MPI.Intracomm, across: Callable[[NDArray], NDArray], cells: int) -> NDArray:
    """Colour the cells from 1 on, by the method of Jones and Plassmann.

    In each round, a cell that outranks its uncoloured neighbours takes the least free colour.
    """
    ranks = 1.0 + comm.rank + comm.size * np.random.default_rng(comm.rank).permutation(cells)
    colours = np.zeros(cells)
    while any_rank(comm, colours == 0):
        waiting, taken = ranks * (colours == 0), across(colours)
        is_next = waiting > across(waiting).max(axis=1, initial=0)
        is_taken = (taken[is_next, :, None] == np.arange(1, taken.shape[1] + 2)).any(axis=1)
        colours[is_next] = 1 + is_taken.argmin(axis=1)
    return colours
