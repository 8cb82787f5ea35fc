"""Find the term that has the wrong sign in a system whose pressure block is not definite.

Each field's equation is first multiplied by the factor, of either sign, that makes the operator
symmetric. Up to its sign, the block of the network pressures is then τK⊗L + Γ⊗M, which has to be
positive semidefinite. L is the Laplacian and M the mass matrix. τ is the time step, K has the
conductivities, and Γ has storage, exchange and the term ααᵀ/λ.

The rows of L sum to zero, so the row sums of the block give Γ at each node. Subtracting the share
of Γ⊗M from the diagonal then gives the diffusion term, and so the sign of K.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, diagonal, gather, multiply, scatter
from .._report import MPETError
from .._system import Blocks, Fields, Role

# A term below this fraction of the diagonal entry may be rounding error, and counts as zero.
_ROUNDING = 1e-11

# The ratio of a mass matrix's diagonal entry to its row sum, for linear elements on triangles. It
# is assumed if the mass matrix is not available.
_LINEAR_MASS_RATIO = 0.5


def wrong_sign(blocks: Blocks, mass: PETSc.Mat | None) -> str:
    """Return a sentence that names the term most likely to have the wrong sign.

    `mass` is the mass matrix of one network's space, if it is available.
    """
    names = [x.name for x in blocks.fields.members if x.role is Role.NETWORK]
    diffusion, reaction, total = _nodal_terms(blocks, mass)

    def is_negative(values: NDArray) -> NDArray:
        """Return, for each column, whether more nodes have a negative value than a positive one."""
        return allreduce(blocks.comm, np.sign(values).sum(axis=0)) < 0

    own = np.einsum("njj->nj", reaction)  # The diagonal of Γ, by node and network.
    if blocks.displacement is None:  # Without a solid, all equations may validly be negated.
        sign = -1 if is_negative(diffusion).sum() + is_negative(own).sum() > len(names) else 1
        diffusion, reaction, own = sign * diffusion, sign * reaction, sign * own

    # If none of a network's terms is positive, the scaling has probably negated its whole equation,
    # which happens if a coupling has the wrong sign in only one of its two equations.
    is_negated = is_negative(diffusion) & (is_negative(own) | ~is_negative(-own))
    if is_negated.all() and total is not None and not is_negative(-total):
        return _coupling_message("the displacement", "the total pressure", "the shear modulus")
    for j in np.flatnonzero(is_negated):
        partner = "the displacement" if total is None else "the total pressure"
        partner = "the other networks" if blocks.displacement is None else partner
        return _coupling_message(
            partner, names[j], None if is_negative(own)[j] else "its conductivity"
        )
    for j in np.flatnonzero(is_negative(diffusion)):
        return f"The diffusion term of {names[j]} has the wrong sign: check its conductivity."
    if total is not None and is_negative(total) and not is_negative(reaction.sum(axis=2)).any():
        return "The block of the total pressure has the wrong sign: check the term with 1/lambda."
    for j in np.flatnonzero(is_negative(reaction.sum(axis=2))):
        return f"The storage or sink term of {names[j]} has the wrong sign."
    for i, j in np.argwhere(np.triu(is_negative(-reaction), 1)):
        return f"The exchange between {names[i]} and {names[j]} has the wrong sign."
    for what, values in ("conductivity", diffusion), ("storage", reaction.sum(axis=2)):
        if (counts := allreduce(blocks.comm, (values < 0).sum(axis=0))).any():
            return f"The {what} of {names[counts.argmax()]} is negative in part of the domain."
    return "Check the signs of conductivity, storage, exchange and the coupling to the solid."


def _coupling_message(first: str, second: str, or_else: str | None) -> str:
    """Return a sentence on the coupling of two fields. `or_else` may be negative instead."""
    sentence = f"The coupling between {first} and {second} has the wrong sign in one equation"
    return sentence + (f", or {or_else} is negative." if or_else else ".")


def _nodal_terms(blocks: Blocks, mass: PETSc.Mat | None) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return the terms of the pressure block, at the nodes where no pressure is prescribed.

    The first result has the diagonal entry of the diffusion term, by node and network. The second
    has the matrix of storage and exchange, by node and pair of networks. In both, values at the
    level of rounding error are set to zero. The third is the diagonal of the total pressure's block
    at all of its nodes, or None if there is no total pressure.
    """
    pressures, networks, total = blocks.pressures, blocks.networks, blocks.total_pressure
    has_total = total is not None and not blocks.fields.separate_nodes
    rows = np.column_stack([total, networks]) if has_total and total is not None else networks
    ratio = np.full(len(rows), _LINEAR_MASS_RATIO)
    if mass is not None:
        sums, entries = multiply(mass, np.ones(len(rows))), diagonal(mass)
        # For quadratic elements the row sum at a vertex is zero or negative. Those nodes get the
        # ratio 0, and are left out.
        ratio = np.divide(entries, sums, np.zeros(len(rows)), where=sums > entries / 2)
    used = (rows >= 0).all(axis=1) & (ratio > 0)

    size = len(blocks.free_pressures)
    columns = [gather(multiply(pressures, scatter(1, field, size)), rows) for field in rows.T]
    tables, entries = np.stack(columns, axis=2)[used], gather(diagonal(pressures), rows)[used]
    diffusion = entries - ratio[used, None] * np.einsum("njj->nj", tables)
    of_total = None if total is None else gather(diagonal(pressures), total)
    if has_total:  # Eliminating the total pressure removes ααᵀ/λ from Γ.
        pivots = np.where(tables[:, :1, :1] != 0, tables[:, :1, :1], np.inf)
        tables = tables[:, 1:, 1:] - tables[:, 1:, :1] * tables[:, :1, 1:] / pivots
        diffusion, entries = diffusion[:, 1:], entries[:, 1:]
    roots = np.sqrt(np.abs(entries))
    floors = _ROUNDING * roots[:, :, None] * roots[:, None, :]
    diffusion = diffusion * (abs(diffusion) > _ROUNDING * roots**2)
    return diffusion, tables * (abs(tables) > floors), of_total


def check_signs(comm: MPI.Intracomm, fields: Fields, signs: NDArray, groups: NDArray) -> None:
    """Raise `MPETError` if the diagonal has inconsistent signs, in a system such as Stokes–Biot.

    `signs` has the sign of each diagonal entry, after the equations have been scaled to make the
    operator symmetric. Solids and viscous fluids must then have one sign, and networks the opposite
    sign. `groups` has a number for each field, which is the same for fields that are coupled to
    each other. Each group is checked by itself.
    """
    labels, count, names = fields.labels(), len(fields.members), np.array(fields.names)
    has = allreduce(comm, [np.bincount(labels, signs == x, count) for x in (1, -1)]) > 0
    is_stiff, is_flowing = (
        np.array([x.role is role for x in fields.members])
        for role in (Role.DISPLACEMENT, Role.NETWORK)
    )
    for group in np.unique(groups):
        members = [(groups == group) & x for x in (is_stiff, is_flowing, ~is_stiff & ~is_flowing)]
        stiff, flowing, others = (has[:, chosen].any(axis=1) for chosen in members)
        solids, networks = (" or ".join(names[chosen]) for chosen in members[:2])
        if stiff.all():
            raise MPETError(
                f"The system is not definite: the stiffness or the viscosity of {solids} has the "
                "wrong sign, or else a coupling between those fields has the wrong sign in one "
                "equation."
            )
        # If λ < 0, the total pressure has the sign of the solid, and the term ααᵀ/λ may give that
        # sign to the networks too. That is not a mistake.
        if stiff.any() and (flowing == stiff).all() and not (others & stiff).any():
            raise MPETError(
                f"The system is not definite: the conductivity of {networks} or the stiffness of "
                f"{solids} has the wrong sign, or else their coupling has the wrong sign in one "
                "equation."
            )
