"""Recover the element mass matrices of a Darcy flux from a few assembled matrices.

Hybridization needs the flux's mass matrix on each single cell. Firedrake, legacy FEniCS and DOLFINx
all assemble global matrices, but have no common way to return element matrices. So the cells are
coloured such that neighbours have different colours, and the form is assembled on one colour at a
time. Cells of one colour share no flux unknown, so their element matrices can be read from the
result.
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
    """Return the terms of the form that couple the flux `field` to itself, each times `weight`.

    `test` and `trial` are functions on the flux's own space, which replace those of the mixed
    space. Integrals over interior facets are left out.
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
    """Return the element matrix of each of this rank's cells, or None if three cells share a node.

    `nodes` has the global numbers of the flux unknowns in each cell, and this rank owns `owned` of
    all flux unknowns. `assemble` takes a weight for each cell, and returns the weighted mass
    matrix.
    """
    cells, count = nodes.shape
    with Scope() as scope:
        incidence = scope.own(restriction_matrix(comm, nodes.ravel(), owned))

        def from_neighbours(values: NDArray) -> NDArray:
            """Return, for each node of each cell, the value of the neighbouring cell at that node.

            `values` has one value for each cell. The result is zero where there is no neighbour.
            """
            own = values.repeat(count)
            return (multiply(incidence, multiply(incidence, own, True)) - own).reshape(nodes.shape)

        if any_rank(comm, from_neighbours(np.ones(cells)) > 1):
            return None
        masses, colours = np.zeros((cells, count, count)), _colours(comm, from_neighbours, cells)
        for colour in range(1, 1 + int(allreduce(comm, colours.max(initial=0), MPI.MAX))):
            chosen = colours == colour
            with Scope() as temporary:
                matrix = temporary.own(assemble(1.0 * chosen))
                masses[chosen] = cell_blocks(matrix, nodes[chosen], nodes[chosen])
    return masses


def _colours(
    comm: MPI.Intracomm, from_neighbours: Callable[[NDArray], NDArray], cells: int
) -> NDArray:
    """Return a colour 1, 2, … for each cell, by the parallel method of Jones and Plassmann.

    Each cell gets a distinct random priority. In each round, every uncoloured cell that has a
    higher priority than its uncoloured neighbours takes the lowest colour that no neighbour has.
    `from_neighbours` gives the values of a cell's neighbours.
    """
    priorities = 1.0 + comm.rank + comm.size * np.random.default_rng(comm.rank).permutation(cells)
    colours = np.zeros(cells)
    while any_rank(comm, colours == 0):
        waiting, taken = priorities * (colours == 0), from_neighbours(colours)
        is_next = waiting > from_neighbours(waiting).max(axis=1, initial=0)
        is_taken = (taken[is_next, :, None] == np.arange(1, taken.shape[1] + 2)).any(axis=1)
        colours[is_next] = 1 + is_taken.argmin(axis=1)
    return colours
