"""Finding and naming the rigid motions that nothing in the operator resists."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, any_rank, mpi, multiply, random_vector, read, scatter
from .._system import Field, FrontEnd, Layout, Role, largest_by_field, rigid_motions

# A unit motion whose forces are below this fraction of a random one's meets only rounding.
_FREE = 1e-11

# A free direction is an axis if no more than this fraction of it is along the others.
_ALIGNED = 1e-6


def free_rigid_motions(
    operator: PETSc.Mat, front_end: FrontEnd, layout: Layout, arrange: Callable[[NDArray], NDArray]
) -> str | None:
    """Return a sentence on the rigid motions that are free and not in the operator's null space.

    `arrange` takes values for the front end's rows to the operator's rows.
    """
    comm, size = mpi(operator), len(front_end.fields.labels())
    for field, motions in _solids(front_end):
        count = field.rows.shape[1]
        motions = _centred(comm, motions, count)
        whole = np.array([arrange(scatter(x, field.rows.ravel(), size)) for x in motions])
        forces = _forces(operator, whole, layout)
        translations, free = _null_vectors(forces[:, :count]), _null_vectors(forces)
        if len(free):
            held = "in some directions only" if len(free) < len(motions) else "nowhere"
            return (
                f"the system is singular: {field.name} is held {held}, so nothing resists its "
                f"{_named(translations, free, count)}. Add a Dirichlet boundary condition or, if "
                "the body is meant to float, give these rigid motions to the solver as its "
                "nullspace."
            )
    return None


def _solids(front_end: FrontEnd) -> Iterator[tuple[Field, NDArray]]:
    """Yield each displacement or velocity with its rigid motions, as far as those are known."""
    fields = [x for x in front_end.fields.members if x.role is Role.DISPLACEMENT]
    if not front_end.fields.not_mpet:
        yield from ((field, front_end.rigid_motions()) for field in fields)
        return
    with Scope() as scope:
        spaces = front_end.vector_spaces(scope)
        comm = mpi(spaces[0].prolongation.nodal) if spaces else MPI.COMM_SELF
    for field in fields:
        same = (x for x in spaces if not any_rank(comm, not np.array_equal(x.rows, field.rows)))
        yield field, rigid_motions(field.rows.shape, next((x.points for x in same), None))


def _centred(comm: MPI.Intracomm, motions: NDArray, count: int) -> NDArray:
    """Return the motions with unit length, and with the rotations about the centre of the nodes."""
    translations, rotations = motions[:count], motions[count:]
    translations = translations / np.sqrt(allreduce(comm, (translations**2).sum(axis=1)))[:, None]
    rotations = rotations - allreduce(comm, rotations @ translations.T) @ translations
    lengths = np.sqrt(allreduce(comm, (rotations**2).sum(axis=1)))
    return np.vstack([translations, rotations[lengths > 0] / lengths[lengths > 0, None]])


def _forces(operator: PETSc.Mat, motions: NDArray, layout: Layout) -> NDArray:
    """Return a small matrix that has the singular values of the scaled forces of the motions.

    A motion's overlap with the declared null space counts as a force.
    """
    comm, moves = mpi(operator), np.abs(motions).sum(axis=0) > 0
    samples = random_vector(comm, (3, len(moves))) * moves
    terms = np.abs([multiply(operator, x) for x in samples]).sum(axis=0)
    # A row of another field may have nothing but rounding in the displacement's columns.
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
    return directions[np.count_nonzero(values > _FREE) :]


def _named(translations: NDArray, free: NDArray, dimension: int) -> str:
    """Name the free motions from orthonormal bases of the free translations, and of all of them."""
    names = []
    if len(translations):
        axes = _axes(translations, "xyz"[:dimension])
        direction = ", ".join(f"{x:.2g}" for x in translations[0])
        oblique = f"({direction})" if len(translations) == 1 else "an oblique plane"
        names.append(f"translation along {axes or oblique}")
    if count := len(free) - len(translations):
        # Rotation k turns the k-th pair of axes, and so is about the third axis.
        pairs = combinations(range(dimension), 2)
        about = "".join("xyz"[3 - i - j] for i, j in pairs)[: free.shape[1] - dimension]
        axes = _axes(np.linalg.svd(free[:, dimension:])[2][:count], about)
        names.append("rotation" + f" about {axes or 'an oblique axis'}" * (dimension == 3))
    return ", or its ".join(names)


def _axes(basis: NDArray, letters: str) -> str:
    """Return the axes that span the same space as these orthonormal rows, or "" if none do."""
    shares = (basis**2).sum(axis=0)
    axes = sorted(x for x, share in zip(letters, shares, strict=True) if share > 1 - _ALIGNED)
    return " and ".join(axes) if len(axes) == len(basis) else ""
