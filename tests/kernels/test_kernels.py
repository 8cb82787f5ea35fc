"""The C kernels, compared with numpy and scipy on small random matrices, and their compilation.

`width` is the number of unknowns in a block, and `index` is the integer type of the CSR indices.
"""

import shutil
import subprocess
from ctypes import CDLL
from runpy import run_path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
from helpers import ROOT

from petsc_mpet._kernels import (
    CouplingBSR,
    Entries,
    GaussSeidel,
    Nest,
    NodalDiagonal,
    NodalGaussSeidel,
    Pairs,
    SymmetricBSR,
    aggregates,
    mirror,
    nonzeros,
    put,
    sparse_product,
    squares_of_sums,
    subtract_and_dot,
    take,
)

SIZE = 90
widths = pytest.mark.parametrize("width", [1, 2, 3])


class Case:
    """A random matrix with stored zeros, which is positive definite after scaling by `factors`.

    `A` is the scaled submatrix of the shuffled `rows`, where −1 gives a zero row and column.
    `triangle` is the kernels' copy of `A`, and `L` and `D` are its lower and diagonal blocks.
    """

    def __init__(self, width, unit=1.0, index=np.int32):
        self.random = random = np.random.default_rng(width)
        root = random.normal(size=(SIZE, SIZE)) * (random.uniform(size=(SIZE, SIZE)) < 0.04)
        symmetric = unit * (root @ root.T + np.eye(SIZE))
        self.factors = random.choice([-1.0, 2.0], SIZE)
        stored = scipy.sparse.csr_matrix((symmetric != 0) | (random.uniform(size=root.shape) < 0.1))
        values = (symmetric / self.factors[:, None])[stored.nonzero()]
        self.entries = Entries(stored.indptr.astype(index), stored.indices.astype(index), values)
        self.matrix = Nest.of(self.entries)
        self.rows = random.permutation(SIZE)[:60]
        self.rows[::7] = -1
        self.free = self.rows >= 0
        self.A = symmetric[np.ix_(self.rows, self.rows)] * np.outer(self.free, self.free)
        self.triangle = SymmetricBSR(self.matrix, self.rows.reshape(-1, width), self.factors)
        self.x, self.b = random.normal(size=(2, 60)) * self.free
        node = np.arange(60) // width
        self.L = self.A * (node[:, None] > node)
        self.D = self.A * (node[:, None] == node) + np.diag(unit * ~self.free)


def close(found, right, tolerance):
    return np.linalg.norm(found - right) <= tolerance * np.linalg.norm(right)


@widths
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_product_with_a_matrix_stored_as_one_triangle(width, index):
    case = Case(width, index=index)
    y = case.b.copy()
    case.triangle.add_product(case.x, y)
    assert close(y, case.b + case.A @ case.x, 1e-14)


@widths
def test_products_with_a_coupling_block_and_its_transpose(width):
    case = Case(width)
    B, (u, p) = case.A[36:, :36], np.split(case.x, [36])
    blocks = CouplingBSR(
        case.matrix, case.rows[36:], case.rows[:36].reshape(-1, width), case.factors
    )
    assert close(blocks.multiply(u), B @ u, 1e-14) and close(
        blocks.multiply_transpose(p), p @ B, 1e-14
    )
    blocks.add_products(u, p, *np.split(y := case.b.copy(), [36]))
    assert close(y, case.b + np.append(p @ B, B @ u), 1e-14)


@widths
@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_gauss_seidel_sweeps_match_triangular_solves_at_any_scale(width, unit):
    case = Case(width, unit)
    sweeps, b = GaussSeidel(case.triangle), unit * case.b
    x, r = case.x.copy(), np.full(60, np.nan)
    sweeps.forward(b, x, r)
    assert close(x, scipy.linalg.solve(case.D + case.L, b), 1e-6)
    assert close(r, b - case.A @ x, 1e-6)
    sweeps.forward(in_place := b.copy(), x, in_place)
    assert (in_place == r).all()
    sweeps.backward(b / 4, x := case.x.copy(), r := 3 * b / 4)
    assert not r.any()
    assert close(x, scipy.linalg.solve(case.D + case.L.T, b - case.L @ case.x), 1e-6)


@widths
def test_a_sweep_with_a_shifted_diagonal(width):
    case, x = Case(width), np.empty(60)
    shift = np.abs(case.x)
    GaussSeidel(case.triangle, shift).forward(case.b, x, np.empty(60))
    assert close(x, np.linalg.solve(case.L + case.D + np.diag(shift), case.b), 1e-6)


@widths
def test_the_sweeps_are_transposes_to_double_precision(width):
    case = Case(width)
    sweeps, (there, back) = GaussSeidel(case.triangle), np.zeros((2, 60))
    sweeps.forward(case.b, there, np.empty(60))
    sweeps.backward(case.x, back, np.zeros(60))
    assert there @ case.x == pytest.approx(back @ case.b, rel=1e-13)


@widths
def test_the_galerkin_product(width):
    case = Case(width)
    P = scipy.sparse.random(60 // width, 9, 0.2, random_state=0, format="csr")
    whole = np.kron(P.toarray(), np.eye(width))
    assert close(case.triangle.coarsened(P).toarray(), whole.T @ case.A @ whole, 1e-14)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_a_submatrix_is_extracted_without_stored_zeros(index):
    case = Case(1, index=index)
    rows, columns, positions = case.rows[case.free], np.arange(80, 10, -2), np.full(SIZE, -1)
    positions[columns] = np.arange(len(columns))
    found = nonzeros(case.matrix, rows, positions)
    right = scipy.sparse.csr_matrix(case.entries[::-1])[rows][:, columns].toarray()
    assert found.values.all() and (scipy.sparse.csr_matrix(found[::-1], right.shape) == right).all()


@widths
@pytest.mark.parametrize("block", [1, 2, 3, 6])
def test_extraction_from_a_nest_with_different_block_sizes(width, block):
    case, ends = Case(width), [slice(0, 36), slice(36, 36), slice(36, SIZE)]
    whole = scipy.sparse.csr_matrix(case.entries[::-1])

    def part(rows, columns):
        if ends[1] in (rows, columns):
            return None
        matrix = whole[rows, columns].tobsr((block if rows == columns else 1,) * 2)
        return Entries(matrix.indptr, matrix.indices, matrix.data.transpose(0, 2, 1).copy())

    nest = Nest([[part(i, j) for j in ends] for i in ends], [36, 0, 54], [36, 0, 54])
    y = np.zeros(60)
    SymmetricBSR(nest, case.rows.reshape(-1, width), case.factors).add_product(case.x, y)
    assert close(y, case.A @ case.x, 1e-14)


def test_a_rank_without_rows():
    nothing = Entries(np.zeros(1, np.int32), np.zeros(0, np.int32), np.zeros(0))
    triangle = SymmetricBSR(Nest.of(nothing), np.zeros((0, 3), int), np.zeros(0))
    GaussSeidel(triangle).forward(*np.zeros((3, 0)))
    assert triangle.coarsened(scipy.sparse.csr_matrix((0, 2))).nnz == 0


def test_take_and_put_skip_rows_of_minus_one():
    rows = np.array([2, -1, 0], np.int32)
    assert list(take(np.array([1.0, 2, 3]), rows)) == [3, 0, 1]
    assert list(put(np.array([4.0, 5, 6]), rows, np.ones(3))) == [6, 1, 4]


@pytest.mark.parametrize("with_z", [True, False])
def test_squared_norms_of_sums_of_vectors_in_each_part(with_z):
    random, parts = np.random.default_rng(0), [slice(0, 1300), slice(1300, 1300), slice(1300, 1307)]
    vectors, (sizes, y, z) = random.normal(size=(2, 1307)), random.normal(size=(3, 1307))
    sums = np.vstack([vectors + y + with_z * z, sizes + np.abs(y)])
    found = squares_of_sums(vectors, sizes, y, z if with_z else None, parts)
    assert close(found, np.array([(sums[:, part] ** 2).sum(axis=1) for part in parts]), 1e-14)


def test_arguments_of_the_wrong_size_are_refused():
    case, rows = Case(2), np.array([3, 0], np.int32)
    short, smoother = np.zeros(len(case.x) - 1), GaussSeidel(case.triangle)
    for call in [
        lambda: take(np.zeros(3), rows),
        lambda: take(np.zeros(4), rows, np.zeros(1)),
        lambda: put(np.zeros(2), rows, np.zeros(3)),
        lambda: put(np.zeros(1), rows, np.zeros(4)),
        lambda: subtract_and_dot(np.zeros(3), np.ones(1), np.ones((1, 4)), [slice(0, 3)]),
        lambda: subtract_and_dot(np.zeros(3), np.ones(1), np.ones((1, 3)), [slice(0, 4)]),
        lambda: case.triangle.add_product(case.x, short),
        lambda: case.triangle.coarsened(scipy.sparse.eye(3)),
        lambda: smoother.forward(case.b, case.x, short),
        lambda: squares_of_sums(np.ones((2, 3)), short, np.ones(3), None, [slice(0, 3)]),
        lambda: smoother.backward(short, case.x, case.b),
        lambda: SymmetricBSR(case.matrix, case.rows[:12].reshape(-1, 6), case.factors),
        lambda: SymmetricBSR(case.matrix, case.rows.reshape(-1, 2), case.factors[:2]),
    ]:
        with pytest.raises(ValueError, match="A kernel needs"):
            call()


def test_subtract_and_dot_does_a_gram_schmidt_step():
    random, parts = np.random.default_rng(0), [slice(0, 1300), slice(1300, 1300), slice(1300, 1501)]
    vectors, x, weights = random.normal(size=(5, 1501)), random.normal(size=1501), np.arange(5.0)
    left = x - weights @ vectors
    dots = subtract_and_dot(x, weights, vectors, parts)
    assert close(x, left, 1e-14) and close(dots, [vectors[:, k] @ left[k] for k in parts], 1e-14)


@pytest.fixture
def sources(tmp_path):
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    return shutil.copytree(ROOT / "petsc_mpet/_kernels", tmp_path / "kernels", ignore=ignore)


def test_an_edit_is_compiled_and_nothing_but_libc_is_linked(sources):
    built = run_path(str(sources / "building.py"))["built"]
    built()
    (sources / "more.c").write_text("int answer(void) { return 42; }")
    library = built()
    assert CDLL(str(library)).answer() == 42 and list(sources.glob("*.so")) == [library]
    linked = subprocess.run(["ldd", library], capture_output=True, text=True).stdout
    assert "petsc" not in linked and "mpi" not in linked and "omp" not in linked


def test_cflags_and_ldflags_reach_the_compiler(sources, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-DANSWER=42 -O0")
    monkeypatch.setenv("LDFLAGS", "-Wl,-soname,named")
    (sources / "more.c").write_text("int answer(void) { return ANSWER; }")
    library = run_path(str(sources / "building.py"))["built"]()
    assert CDLL(str(library)).answer() == 42 and b"\0named\0" in library.read_bytes()


def test_a_missing_compiler_is_named(sources, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="no-such-compiler. Install GCC"):
        run_path(str(sources / "building.py"))["built"]()


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_entries_are_paired_and_combined_with_their_transposed_entries(index):
    matrix = scipy.sparse.random(30, 30, 0.4, "csr", random_state=1)
    A, labels = matrix.toarray(), np.arange(30) % 3 - 1
    entries = Entries(matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data)
    result = matrix * 0
    mirror(entries, result.data)
    assert (result.toarray() == A.T * (A != 0)).all()

    pairs, member = Pairs(entries, result.data, labels, labels), labels[:, None] == np.arange(2)
    terms = A**2 * (A.T != 0), A * A.T, A**2
    assert np.allclose(pairs.sums(2), [member.T @ x @ member for x in terms])
    weights, signs = np.arange(8.0).reshape(2, 2, 2), (-1.0) ** np.arange(30)
    pairs.combine(weights, signs)
    own, other = (member @ weights[..., k] @ member.T for k in range(2))
    turned = np.where(labels[:, None] == labels, signs[:, None], 1)
    assert np.allclose(result.toarray(), (own * A + other * A.T) * turned * (A * A.T != 0))


def test_the_sum_of_many_squares_has_little_rounding_error():
    size = 10**6
    entries = Entries(np.arange(size + 1), np.arange(size), np.full(size, 0.3))
    squares = Pairs(entries, entries.values, np.zeros(size), np.zeros(size)).sums(1)[0]
    assert squares.item() == pytest.approx(size * 0.3**2, rel=2e-14, abs=0)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_refill_copies_the_values_of_a_new_matrix(width):
    case = Case(width)
    before, after = np.zeros((2, len(case.x)))
    case.triangle.add_product(case.x, before)
    case.triangle.refill(Nest.of(case.entries._replace(values=3 * case.entries.values)))
    case.triangle.add_product(case.x, after)
    assert before.any() and np.allclose(after, 3 * before)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_sweeps_by_nodes_of_any_size(width, transpose, symmetric):
    random, sizes = np.random.default_rng(0), np.array([1, 2, 1, 3, 1, 1, 2])
    matrix = scipy.sparse.random(40, 40, 0.3, random_state=1) + 3 * scipy.sparse.eye(40)
    factors = random.choice([-1, 2.0], 40)
    matrix = (scipy.sparse.diags(1 / factors) @ (matrix + symmetric * matrix.T)).tocsr()
    rows = random.permutation(40)[: width * sizes.sum()]
    rows[3] = -1
    entries = Nest.of(Entries(matrix.indptr, matrix.indices, matrix.data))
    source = entries, rows.reshape(-1, width), sizes

    used, node = rows >= 0, np.arange(len(sizes)).repeat(width * sizes)
    A = matrix.toarray()[np.ix_(rows, rows)] * np.outer(used, used)
    inverse = NodalDiagonal(*source).inverse()
    assert np.allclose(inverse.toarray(), np.linalg.pinv(A * (node[:, None] == node), 1e-10))

    A *= factors[rows, None]
    A = A.T if transpose else A
    L, D, U = (A * where(node[:, None], node) for where in (np.greater, np.equal, np.less))
    sweeps = NodalGaussSeidel(*source, inverse, factors, symmetric)
    (b, start), (x, r) = random.normal(size=(2, len(rows))) * used, np.zeros((2, len(rows)))
    sweeps.forward(b, x, r, transpose)
    assert close(x, np.linalg.pinv(D + L, 1e-10) @ b, 1e-6) and close(r, b - A @ x, 1e-6)
    sweeps.backward(b, x := start.copy(), np.zeros(len(rows)), transpose)
    assert close(x, np.linalg.pinv(D + U, 1e-10) @ (b - L @ start), 1e-6)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize(
    ("height", "inner", "width", "density"),
    [(40, 30, 50, 0.2), (300, 2, 3000, 0.9), (20, 900, 5000, 0.002), (0, 4, 3, 1), (3, 4, 0, 1)],
)
def test_the_product_of_sparse_matrices(index, height, inner, width, density):
    A, B = (
        scipy.sparse.random(*shape, density, "csr", random_state=seed).sorted_indices()
        for seed, shape in enumerate([(height, inner), (inner, width)])
    )
    left, right = (Entries(x.indptr.astype(index), x.indices.astype(index), x.data) for x in (A, B))
    found = scipy.sparse.csr_matrix(sparse_product(left, right, width)[::-1], (height, width))
    assert found.has_sorted_indices and found.nnz == (A @ B).nnz
    assert np.allclose(found.toarray(), A.toarray() @ B.toarray())


@pytest.mark.parametrize("seed", range(4))
def test_aggregates_are_connected_and_only_isolated_nodes_stay_alone(seed):
    graph = scipy.sparse.triu(scipy.sparse.random(200, 200, 0.02, random_state=seed), 1)
    graph = (graph + graph.T).tocsr()
    groups = aggregates(graph)
    assert ((np.bincount(groups)[groups] == 1) == (np.diff(graph.indptr) == 0)).all()
    inside = graph.multiply(groups[:, None] == groups) > 0
    assert scipy.sparse.csgraph.connected_components(inside)[0] == groups.max() + 1
