"""Find and name the rigid motions of a solid that nothing in the operator resists.

A translation or rotation that produces no force is a null vector of the operator. The usual cause
is a missing Dirichlet condition. The search runs only after a solve has failed.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, any_rank, mpi, multiply, random_vector, read, scatter
from .._system import Field, FrontEnd, Layout, Role, largest_by_field, rigid_motions

# A motion of unit norm is free if its forces are below this fraction of the forces of a random
# displacement. Forces that small are rounding error.
_FREE_FORCE = 1e-11

# A coordinate axis counts as free if its squared distance from the span of the free directions is
# below this.
_AXIS_TOLERANCE = 1e-6


def free_rigid_motions(
    operator: PETSc.Mat, front_end: FrontEnd, layout: Layout, arrange: Callable[[NDArray], NDArray]
) -> str | None:
    """Return a sentence that names the free rigid motions, or None if there are none.

    Motions that the user has declared in the operator's null space do not count. `arrange` maps a
    vector from the row order of `front_end.fields` to the row order of the operator.
    """
    comm, size = mpi(operator), len(front_end.fields.labels())
    for field, motions in _solids(comm, front_end):
        count = field.rows.shape[1]
        motions = _centred(comm, motions, count)
        whole = np.array([arrange(scatter(x, field.rows.ravel(), size)) for x in motions])
        forces = _compressed_forces(operator, whole, layout)
        translations, free = _null_vectors(forces[:, :count]), _null_vectors(forces)
        if len(free):
            extent = "only in some directions" if len(free) < len(motions) else "nowhere"
            return (
                f"the system is singular: {field.name} is constrained {extent}, so nothing resists "
                f"its {_describe_motions(translations, free, count)}. Add a Dirichlet boundary "
                "condition or, if the body is meant to float, give these rigid motions to the "
                "solver as its nullspace."
            )
    return None


def _solids(comm: MPI.Intracomm, front_end: FrontEnd) -> Iterator[tuple[Field, NDArray]]:
    """Yield each displacement or velocity field, with its rigid motions as the rows of an array.

    The translations come first. The rotations follow if the positions of the nodes are known.
    """
    fields = [x for x in front_end.fields.members if x.role is Role.DISPLACEMENT]
    if not front_end.fields.not_mpet:
        yield from ((field, front_end.rigid_motions()) for field in fields)
        return
    with Scope() as scope:
        spaces = front_end.vector_spaces(scope)
    for field in fields:
        same = (x for x in spaces if not any_rank(comm, not np.array_equal(x.rows, field.rows)))
        yield field, rigid_motions(field.rows.shape, next((x.points for x in same), None))


def _centred(comm: MPI.Intracomm, motions: NDArray, count: int) -> NDArray:
    """Return the motions with unit norm, and with the rotations about the centroid of the nodes.

    The first `count` motions are the translations. Rotations that vanish are dropped.
    """
    translations, rotations = motions[:count], motions[count:]
    translations = translations / np.sqrt(allreduce(comm, (translations**2).sum(axis=1)))[:, None]
    rotations = rotations - allreduce(comm, rotations @ translations.T) @ translations
    lengths = np.sqrt(allreduce(comm, (rotations**2).sum(axis=1)))
    return np.vstack([translations, rotations[lengths > 0] / lengths[lengths > 0, None]])


def _compressed_forces(operator: PETSc.Mat, motions: NDArray, layout: Layout) -> NDArray:
    """Return a small matrix whose null vectors are the combinations of `motions` that are free.

    The force of a motion is its product with the operator, with each row divided by the size of
    that row's product with a random displacement. The result stacks the ranks' triangular QR
    factors of these forces, and so has the same singular values and right singular vectors. One
    more row for each vector of the declared null space makes a motion in that space count as
    resisted.
    """
    comm, moves = mpi(operator), np.abs(motions).sum(axis=0) > 0
    samples = random_vector(comm, (3, len(moves)), "free motions") * moves
    terms = np.abs([multiply(operator, x) for x in samples]).sum(axis=0)
    # In a row of another field, the displacement's columns may hold only rounding error. Such rows
    # are therefore scaled by the largest value in their field.
    terms = np.where(moves, terms, largest_by_field(comm, terms, layout.labels))
    weights = np.divide(1, terms, np.zeros(len(terms)), where=terms > 0)
    forces = np.transpose([weights * multiply(operator, x) for x in motions])
    triangles = comm.allgather(np.linalg.qr(forces, mode="r"))
    null_space = operator.getNullSpace()
    declared = [
        allreduce(comm, motions @ read(x)) for x in (null_space.getVecs() if null_space else ())
    ]
    return np.vstack([*triangles, *declared])


def _null_vectors(matrix: NDArray) -> NDArray:
    _, values, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(values > _FREE_FORCE) :]


def _describe_motions(translations: NDArray, free: NDArray, dimension: int) -> str:
    """Return a phrase such as "translation along y, or its rotation".

    The rows of `translations` are an orthonormal basis of the free translations, and the rows of
    `free` are one of all free motions. Both are coefficients of the rigid motions.
    """
    names = []
    if len(translations):
        axes = _axes(translations, "xyz"[:dimension])
        direction = ", ".join(f"{x:.2g}" for x in translations[0])
        oblique = f"({direction})" if len(translations) == 1 else "an oblique plane"
        names.append(f"translation along {axes or oblique}")
    if count := len(free) - len(translations):
        # Rotation k is in the plane of the k-th pair of axes, so its axis is the remaining one.
        pairs = combinations(range(dimension), 2)
        about = "".join("xyz"[3 - i - j] for i, j in pairs)[: free.shape[1] - dimension]
        axes = _axes(np.linalg.svd(free[:, dimension:])[2][:count], about)
        names.append("rotation" + f" about {axes or 'an oblique axis'}" * (dimension == 3))
    return ", or its ".join(names)


def _axes(basis: NDArray, letters: str) -> str:
    """Return the coordinate axes that span the same space as the orthonormal rows of `basis`.

    `letters` names the axis of each column. The result is like "x and y", or "" if the space is not
    spanned by axes.
    """
    shares = (basis**2).sum(axis=0)
    axes = sorted(
        x for x, share in zip(letters, shares, strict=True) if share > 1 - _AXIS_TOLERANCE
    )
    return " and ".join(axes) if len(axes) == len(basis) else ""
