"""`set_fields` in a PETSc with 64-bit indices, for which Debian has no finite element library.

The matrix is that of two networks and a total pressure on Q2-Q1 squares, assembled with scipy.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import COMM, MUMPS, OURS, checked_iterations, ksp_for, largest_error, solution
from petsc4py import PETSc

import petsc_mpet

CELLS = 24
NO_FACTORS = {"pc_mpet_max_factor_size": 0}


def lagrange(degree, points, derivative=0):
    """Return the 1D Lagrange basis on a uniform mesh of [0, 1], or its derivative, as a matrix.

    It has a row for each of the reference `points` in each cell, and a column for each node.
    """
    nodes = np.linspace(0, 1, degree + 1)
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
    slopes = np.polynomial.polynomial.polyder(coefficients, derivative)
    local = np.polynomial.polynomial.polyval(points, slopes).T * CELLS**derivative
    table = np.zeros((CELLS, len(points), degree * CELLS + 1))
    for cell in range(CELLS):
        table[cell, :, degree * cell : degree * (cell + 1) + 1] = local
    return sp.csr_matrix(table.reshape(-1, table.shape[2]))


def local_range(count):
    """Return this rank's share of the numbers below `count`."""
    return np.array_split(np.arange(count), COMM.size)[COMM.rank]


def distributed(matrix, rows, columns):
    """Return a scipy matrix as a PETSc matrix in which this rank owns these rows and columns."""
    own = sp.csr_matrix(matrix)[rows].sorted_indices()
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ([(len(rows), None), (len(columns), None)], csr=csr, comm=COMM)


class Square:
    """The unit square, clamped and drained at y = 0.

    On each rank, the rows are those of u, then p0, then p1, and then p2.
    """

    def __init__(self):
        nodes = [local_range((degree * CELLS + 1) ** 2) for degree in (2, 1)]
        vectors = [(2 * own[:, None] + [0, 1]).ravel() for own in nodes]
        self.own = [vectors[0], *[nodes[1]] * 3]
        ends = np.cumsum([len(rows) for rows in self.own])
        self.rows = np.split(np.arange(ends[-1]), ends[:-1])
        self.first = COMM.exscan(ends[-1]) or 0
        line = np.linspace(0, 1, 2 * CELLS + 1)
        self.points = np.stack(np.meshgrid(line, line), axis=2).reshape(-1, 2)[nodes[0]]
        embedding = sp.vstack([lagrange(1, np.array([0, 0.5])), np.eye(CELLS + 1)[-1:]])
        embedding = sp.kron(sp.kron(embedding, embedding), sp.eye(2))
        self.prolongation = distributed(embedding, *vectors)

    def blocks(self, dt):
        points, weights = np.polynomial.legendre.leggauss(3)
        weights = np.tile(weights / (2 * CELLS), CELLS)
        root = sp.diags(np.sqrt(np.kron(weights, weights)))

        def value_and_gradient(degree):
            value, slope = (lagrange(degree, (points + 1) / 2, k) for k in (0, 1))
            free = sp.diags(np.arange(value.shape[1]).clip(max=1).astype(float))
            pairs = (value, value), (value, slope), (slope, value)
            return [root @ sp.kron(y @ free, x) for y, x in pairs], root @ sp.kron(value, value)

        ((_, ux, uy), _), ((p, px, py), p0) = map(value_and_gradient, (2, 1))
        xx, yy = sp.kron(ux, [[1, 0]]), sp.kron(uy, [[0, 1]])
        shear = sp.kron(uy, [[1, 0]]) + sp.kron(ux, [[0, 1]])
        values, alpha, lmbda, exchange = [p0, p, p], [1, 0.6, 0.3], 100, [0, 1, -1]
        table = [[2 * (xx.T @ xx + yy.T @ yy) + shear.T @ shear, (xx + yy).T @ p0, None, None]]
        for i, K in enumerate([0, 1, 1e-4]):
            reaction = np.multiply(alpha, alpha[i] / lmbda) + np.multiply(
                exchange, dt * exchange[i]
            )
            row = [-c * values[i].T @ other for c, other in zip(reaction, values, strict=True)]
            row[i] -= dt * K * (px.T @ px + py.T @ py)
            table.append([None if i else p0.T @ (xx + yy), *row])
        for i, row in enumerate(table):  # Put ones on the diagonal of the empty Dirichlet rows.
            row[i] = row[i] + sp.diags((row[i].diagonal() == 0).astype(float))
        return table

    def matrix(self, kind, dt=0.1):
        table = self.blocks(dt)
        if kind == "nest":
            parts = [
                [x if x is None else distributed(x, rows, self.own[j]) for j, x in enumerate(row)]
                for rows, row in zip(self.own, table, strict=True)
            ]
            return PETSc.Mat().createNest(parts, comm=COMM)
        starts = np.cumsum([0, *(row[i].shape[0] for i, row in enumerate(table))])
        own = np.concatenate([start + rows for start, rows in zip(starts, self.own, strict=False)])
        return distributed(sp.bmat(table, "csr")[:, np.concatenate(COMM.allgather(own))], own, own)

    def ksp(self, matrix, options):
        ksp = ksp_for(matrix, OURS | options)
        u, p0, *networks = (
            PETSc.IS().createGeneral((self.first + rows).astype(PETSc.IntType), COMM)
            for rows in self.rows
        )
        u.setBlockSize(2)
        geometry = {"prolongation": self.prolongation, "coordinates": self.points}
        petsc_mpet.set_fields(
            ksp.pc, displacement=u, total_pressure=p0, networks=networks, **geometry
        )
        return ksp


def load(matrix):
    b = matrix.createVecLeft()
    b.array[:] = np.cos(np.arange(*b.owner_range) / 200)
    return b


@pytest.fixture(scope="module")
def square():
    assert np.dtype(PETSc.IntType).itemsize == 8, (
        "PETSC_DIR must name the PETSc with 64-bit indices"
    )
    return Square()


@pytest.mark.parametrize(
    "options",
    [
        {},
        NO_FACTORS,
        {"pc_mpet_type": "monolithic"},
        {"ksp_type": "minres", "pc_mpet_type": "diagonal"},
        {"ksp_type": "gmres", "mpet_network_pc_type": "gamg"},
    ],
    ids=["default", "no factors", "monolithic", "MINRES", "GMRES and GAMG"],
)
def test_a_solve_matches_mumps(square, options):
    A = square.matrix("aij")
    most = 120 if options.get("ksp_type") == "minres" else 40
    assert checked_iterations(square.ksp(A, options), load(A), square.rows) <= most


def test_a_nest_matrix_matches_mumps(square):
    A, flat = square.matrix("nest"), square.matrix("aij")
    b = load(flat)
    found, right = solution(ksp := square.ksp(A, {}), b), solution(ksp_for(flat, MUMPS), b)
    assert largest_error(*([x.array_r[f] for f in square.rows] for x in (found, right))) < 1e-6
    assert ksp.its <= 40


def test_a_reassembled_matrix_matches_mumps(square):
    A = square.matrix("aij")
    ksp = square.ksp(A, NO_FACTORS)
    for dt in 0.1, 0.11, 100:
        square.matrix("aij", dt).copy(A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        assert checked_iterations(ksp, load(A), square.rows) <= 40
