"""A MATNEST, with AIJ or BAIJ submatrices, is read in place and not converted to one matrix."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import checked_iterations, direct_solution, options

from petsc_mpet import gallery
from petsc_mpet._petsc import (
    Scope,
    is_readable,
    matrices,
    multiply,
    multiply_each,
    multiply_sparse,
    submatrix,
    version,
)

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


@pytest.fixture(scope="module")
def problem():
    return gallery.footing(3)


def assembled(problem, mat_type, **more):
    return fd.assemble(problem.a, bcs=problem.bcs, mat_type=mat_type, **more).petscmat


@pytest.mark.parametrize("parts", ["aij", "baij"])
def test_a_submatrix_of_a_nest_equals_that_of_the_aij_matrix(problem, parts):
    nest, whole = assembled(problem, "nest", sub_mat_type=parts), assembled(problem, "aij")
    order = np.random.default_rng(0).permutation(whole.getLocalSize()[0])
    found, right = (submatrix(x, order[::2], order[::3]) for x in (nest, whole))
    assert is_readable(nest) and (found - right).norm() <= 1e-14 * right.norm()


def test_a_nest_whose_parts_are_interleaved_is_not_readable(problem):
    part = assembled(problem, "aij")
    rows = [
        PETSc.IS().createStride(part.local_size[0], 2 * part.owner_range[0] + k, 2) for k in (0, 1)
    ]
    assert not is_readable(PETSc.Mat().createNest([[part, None], [None, part]], rows, rows))


def test_the_version_changes_when_a_part_is_scaled_but_not_when_it_is_read(problem):
    nest = assembled(problem, "nest")
    before, rows = version(nest), np.arange(nest.getLocalSize()[0])
    with Scope() as scope:
        scope.own(submatrix(nest, rows, rows))
    assert version(nest) == before
    nest.getNestSubMatrix(1, 1).scale(2)
    assert version(nest) != before


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
@pytest.mark.parametrize("transpose", [False, True])
def test_products_with_vectors_that_are_zero_in_some_fields(problem, mat_type, transpose):
    matrix, whole = assembled(problem, mat_type), assembled(problem, "aij")
    values = np.random.default_rng(0).uniform(size=whole.getLocalSize()[0])
    solid = np.arange(len(values)) < problem.space.dof_dset.field_ises[0].getLocalSize()
    halves = [values * solid, values * ~solid]
    found = [multiply_sparse(matrix, x, True) for x in halves]
    found = found if transpose else multiply_each(matrix, halves)
    assert np.allclose(found, [multiply(whole, x, transpose) for x in halves], 1e-12, 1e-10)


def test_a_nest_takes_the_iterations_of_aij_and_is_never_copied_whole(problem, monkeypatch):
    sizes, original = [], matrices.from_rows

    def from_rows(*arguments):
        sizes.append((made := original(*arguments)).getSize())
        return made

    monkeypatch.setattr(matrices, "from_rows", from_rows)
    PETSc.Log.begin()
    reference, counts, conversions = direct_solution(problem), [], []
    for mat_type in "aij", "nest":
        before = PETSc.Log.Event("MatConvert").getPerfInfo()["count"]
        counts.append(checked_iterations(problem, options(mat_type=mat_type), reference))
        conversions.append(PETSc.Log.Event("MatConvert").getPerfInfo()["count"] - before)
    assert counts[0] == counts[1] and conversions[0] == conversions[1]
    assert sizes and (problem.space.dim(),) * 2 not in sizes
