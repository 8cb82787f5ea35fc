"""Telling which term of an indefinite system has the wrong sign.

In the symmetric scaling, the block of all pressures is τK⊗L + Γ⊗M, and has to be semidefinite. The
Laplacian L drops out of the row sums, which give Γ at each node, and the diagonal then gives K.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, diagonal, gather, multiply, scatter
from .._report import MPETError
from .._system import Blocks, Fields, Role

# A term below this fraction of the diagonal may be rounding.
_ROUNDING = 1e-11

# The ratio of a mass matrix's diagonal to its row sum for linear elements, if it is not at hand.
_LINEAR_MASS = 0.5


def wrong_sign(blocks: Blocks, mass: PETSc.Mat | None) -> str:
    """Return a sentence that names the term. `mass` is the mass matrix of one network."""
    names = [x.name for x in blocks.fields.members if x.role is Role.NETWORK]
    flow, content, total = _terms(blocks, mass)

    def is_negative(values: NDArray) -> NDArray:
        """Return, for each column, whether most of the nodes that have a value agree."""
        return allreduce(blocks.comm, np.sign(values).sum(axis=0)) < 0

    own = np.einsum("njj->nj", content)
    if blocks.displacement is None:  # Without a solid, the signs of all equations may be turned.
        turn = -1 if is_negative(flow).sum() + is_negative(own).sum() > len(names) else 1
        flow, content, own = turn * flow, turn * content, turn * own

    turned = is_negative(flow) & (is_negative(own) | ~is_negative(-own))
    if turned.all() and total is not None and not is_negative(-total):
        return _coupling("the displacement", "the total pressure", "the shear modulus")
    for j in np.flatnonzero(turned):
        partner = "the displacement" if total is None else "the total pressure"
        partner = "the other networks" if blocks.displacement is None else partner
        return _coupling(partner, names[j], None if is_negative(own)[j] else "its conductivity")
    for j in np.flatnonzero(is_negative(flow)):
        return f"The diffusion term of {names[j]} has the wrong sign: check its conductivity."
    if total is not None and is_negative(total) and not is_negative(content.sum(axis=2)).any():
        return "The block of the total pressure has the wrong sign: check the term with 1/lambda."
    for j in np.flatnonzero(is_negative(content.sum(axis=2))):
        return f"The storage or sink term of {names[j]} has the wrong sign."
    for i, j in np.argwhere(np.triu(is_negative(-content), 1)):
        return f"The exchange between {names[i]} and {names[j]} has the wrong sign."
    for what, values in ("conductivity", flow), ("storage", content.sum(axis=2)):
        if (counts := allreduce(blocks.comm, (values < 0).sum(axis=0))).any():
            return f"The {what} of {names[counts.argmax()]} is negative in part of the domain."
    return "Check the signs of conductivity, storage, exchange and the coupling to the solid."


def _coupling(first: str, second: str, or_else: str | None) -> str:
    sentence = f"The coupling between {first} and {second} has the wrong sign in one equation"
    return sentence + (f", or {or_else} is negative." if or_else else ".")


def _terms(blocks: Blocks, mass: PETSc.Mat | None) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return the terms at each node whose pressures are all free, with zeros for rounding.

    These are each network's diffusion, the table S + τE, and the total pressure's own term.
    """
    S, networks, total = blocks.pressures, blocks.networks, blocks.total_pressure
    has_total = total is not None and not blocks.fields.separate_nodes
    rows = np.column_stack([total, networks]) if has_total and total is not None else networks
    ratio = np.full(len(rows), _LINEAR_MASS)
    if mass is not None:
        sums, entries = multiply(mass, np.ones(len(rows))), diagonal(mass)
        # The vertices of quadratic elements have no mass of their own, and are left out.
        ratio = np.divide(entries, sums, np.zeros(len(rows)), where=sums > entries / 2)
    used = (rows >= 0).all(axis=1) & (ratio > 0)

    size = len(blocks.free_pressures)
    columns = [gather(multiply(S, scatter(1, field, size)), rows) for field in rows.T]
    tables, entries = np.stack(columns, axis=2)[used], gather(diagonal(S), rows)[used]
    flow = entries - ratio[used, None] * np.einsum("njj->nj", tables)
    own = None if total is None else gather(diagonal(S), total)
    if has_total:  # Eliminating the total pressure takes ααᵀ/λ out of the table.
        pivots = np.where(tables[:, :1, :1] != 0, tables[:, :1, :1], np.inf)
        tables = tables[:, 1:, 1:] - tables[:, 1:, :1] * tables[:, :1, 1:] / pivots
        flow, entries = flow[:, 1:], entries[:, 1:]
    roots = np.sqrt(np.abs(entries))
    floors = _ROUNDING * roots[:, :, None] * roots[:, None, :]
    return flow * (abs(flow) > _ROUNDING * roots**2), tables * (abs(tables) > floors), own


def check_signs(comm: MPI.Intracomm, fields: Fields, signs: NDArray, groups: NDArray) -> None:
    """Refuse a coupled system whose diagonal, in the symmetric scaling, has these wrong `signs`.

    Solids and viscous fluids have one sign, and networks the other. `groups` has a number for each
    field, which fields that act on each other share.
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
                "wrong sign, or else a coupling between those fields has in one equation."
            )
        # A total pressure has the solid's sign if λ < 0, and may give that to the networks too.
        if stiff.any() and (flowing == stiff).all() and not (others & stiff).any():
            raise MPETError(
                f"The system is not definite: the conductivity of {networks} or the stiffness of "
                f"{solids} has the wrong sign, or else their coupling has in one equation."
            )
