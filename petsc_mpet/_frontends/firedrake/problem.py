"""Describe the fields of a Firedrake solver's matrix, from its function space and forms.

A Firedrake solver has two bilinear forms: the Jacobian J for the operator, and Jp for the matrix
that the preconditioner is built from. Unless the user gives a Jp, the two are the same.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.dmhooks import get_function_space
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._model import Parameters
from ..._options import Settings
from ..._petsc import Scope, index_set, kron_identity, mpi, parts_of
from ..._report import MPETError
from ..._system import Prolongation, Role, State, rigid_motions
from ..forms import (
    FormProblem,
    Modulus,
    Nodes,
    Piece,
    Structure,
    flux_form,
    moduli_form,
    sobolev_space,
)
from .embedding import embedding, nodes_of, positions
from .spaces import Spaces
from .versions import (
    check_release,
    compiler_parameters,
    form_cache,
    geometric_dimension,
    has_function_space,
    is_made_by_solve,
    matrix_free_context,
    real_row,
    running_snes,
    solver_context,
    topological_dimension,
    variational_problem,
)

_CACHE_KEY = "petsc_mpet_moduli"


def made_by_firedrake(pc: PETSc.PC) -> bool:
    """Return whether the PC has a Firedrake function space or a matrix-free Firedrake operator."""
    return has_function_space(pc) or bool(matrix_free_context(pc.getOperators()[1]))


def space_and_kind(pc: PETSc.PC) -> tuple[Any, object] | None:
    """Return the function space and a cache key, if `firedrake.solve` has created the PC's solver.

    The key, called the problem's *kind*, is equal for forms that differ only in the values of their
    coefficients. Return None for any other solver, or if a form is unknown.
    """
    forms = [form for form in _forms(pc) if form is not None]
    if len(forms) < 2 or not is_made_by_solve(pc):
        return None
    signatures = [form.signature() for form in forms]
    return forms[0].arguments()[1].function_space(), (signatures, compiler_parameters(pc))


class FiredrakeProblem(FormProblem):
    """The adapter through which a PC within a Firedrake solver reads the spaces and the forms.

    The base classes `FormProblem` and `FrontEnd` document the methods. A *multiplier* is a field in
    Firedrake's "Real" space: one global unknown, with a dense row and column.
    """

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        check_release()
        forms = _forms(pc)
        known = [form for form in forms if form is not None]
        mixed = (
            known[0].arguments()[1].function_space() if known else get_function_space(pc.getDM())
        )
        self._mixed, self._comm = Spaces(mixed), mpi(pc)
        self._spaces = self._mixed.describe()
        self._compiler = compiler_parameters(pc)

        # Use Jp (index 1), unless it lacks the coupling of solid and pressure that J (index 0) has.
        # The Schur complement cannot be approximated without that coupling.
        self._operator_index, self._form = 1, forms[1]
        structure = self._form and Structure.of(self._pieces(self._form))
        if structure and not structure.couples_solid and forms[0] and forms[0] is not forms[1]:
            whole = Structure.of(self._pieces(forms[0]))
            if whole.couples_solid:
                self._operator_index, self._form, structure = 0, forms[0], whole
        dimension = geometric_dimension(self._mixed.parts[0].mesh())
        source = "" if self._operator_index else " (of J, as Jp leaves them uncoupled)"
        self._find_fields(structure, dimension, settings, source)

    def _rows(self, field: int, with_omitted: bool = False) -> NDArray:
        return self._mixed.rows(field, with_omitted)

    def _pieces(self, form: ufl.Form) -> list[Piece]:
        fields = [
            field for field, space in enumerate(self._spaces) for _ in range(space.components)
        ]
        return [Piece(form, (fields, fields))]

    def follows(self, pc: PETSc.PC) -> bool:
        """Take the form of the PC's current solver, and return True, as the fields cannot change.

        A cached set-up is passed on to a later solver, whose form has the same structure but may
        have other coefficient objects.
        """
        self._form = _forms(pc)[self._operator_index] or self._form
        return True

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        return pc.getOperators()[self._operator_index]

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        owner = solver_context(pc) or matrix_free_context(self.operator(pc))
        parameters = owner.appctx.get("mpet") if owner else None
        if parameters is not None and not isinstance(parameters, Parameters):
            kind = type(parameters).__name__
            raise MPETError(f'appctx["mpet"] is a {kind}, but must be a petsc_mpet.Parameters.')
        return parameters

    def state(self, ksp: PETSc.KSP) -> State | None:
        return State.of(running_snes(ksp.pc), ksp)

    def user_problem(self, pc: PETSc.PC) -> object | None:
        return variational_problem(pc)

    def assemble(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        settings = {"form_compiler_parameters": self._compiler}
        if self.fields.count(Role.MULTIPLIER):  # Firedrake cannot assemble Real rows as AIJ.
            operator = self._without_multipliers(operator, scope)
        context = matrix_free_context(operator)
        if context is None:
            return super().assemble(operator, scope)
        return scope.own(
            fd.assemble(context.a, bcs=context.bcs, mat_type="aij", **settings).petscmat
        )

    def row_of_multiplier(self, operator: PETSc.Mat, number: int, unit: NDArray) -> NDArray:
        if operator.getType() != "nest":
            return super().row_of_multiplier(operator, number, unit)
        # Firedrake's transposed product with a Real row is wrong on all ranks but the first.
        field = [k for k, space in enumerate(self._spaces) if space.is_real][number]
        with Scope() as scope:
            blocks = zip(parts_of(operator, scope)[field], self._spaces, strict=True)
            pieces = [
                real_row(block) if block and not space.is_real else np.zeros(self._rows(k).size)
                for k, (block, space) in enumerate(blocks)
            ]
        return np.concatenate(pieces)

    def _without_multipliers(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """Return the operator without its Real fields. The blocks of a nest are not copied."""
        if operator.getType() == "nest":
            kept = [k for k, space in enumerate(self._spaces) if not space.is_real]
            table = parts_of(operator, scope)
            blocks = [[table[i][j] for j in kept] for i in kept]
            return scope.own(PETSc.Mat().createNest(blocks, comm=operator.comm))
        others = np.flatnonzero(~self.fields.mask(Role.MULTIPLIER))
        rows = scope.own(index_set(operator, others))
        return scope.own(operator.createSubMatrix(rows, rows))

    def _scalar_space(self, field: int) -> Any:
        """Return the space of one component, or the whole space if the element is vector-valued."""
        return self._mixed.scalar_space(field)

    @property
    def _displacement_space(self) -> Any:
        return self._scalar_space(self._roles.displacement[0])

    def _lagrange(self, field: int, degree: int) -> Any:
        """Return the Lagrange space of this degree, with the value shape of `_scalar_space`."""
        space = self._scalar_space(field)
        make = fd.VectorFunctionSpace if space.value_shape else fd.FunctionSpace
        return make(space.mesh(), "CG", degree)

    def _exceeds_degree_1(self, field: int) -> bool:
        return self._scalar_space(field).dim() > self._lagrange(field, 1).dim()

    def _complete_degree(self) -> int:
        return int(self._displacement_space.ufl_element().embedded_subdegree)

    def _prolongation(
        self, field: int, coarse: int, fine: int | None, scope: Scope
    ) -> Prolongation:
        above = self._scalar_space(field) if fine is None else self._lagrange(field, fine)
        kept = self._mixed.kept_nodes(field) if fine is None else None
        with Scope() as temporary:
            nodal = kron_identity(
                temporary.own(embedding(self._lagrange(field, coarse), above)), 1, kept
            )
        return Prolongation(scope.own(nodal), self._width(field))

    def _vertices(self, field: int) -> NDArray:
        return positions(fd.FunctionSpace(self._scalar_space(field).mesh(), "CG", 1))

    def rigid_motions(self) -> NDArray:
        if self._displacement_space.value_shape:
            return super().rigid_motions()
        kept = self._mixed.kept_nodes(self._roles.displacement[0])
        present = np.flatnonzero(kept >= 0)
        points = positions(self._displacement_space)[present[kept[present].argsort()]]
        return rigid_motions(points.shape, points)

    def _nodes(self, field: int, element: tuple[str, int] | None) -> Nodes:
        space = self._mixed.scalar_space(field)
        return nodes_of(space if element is None else fd.FunctionSpace(space.mesh(), *element))

    def _cell_dimension(self, field: int) -> int:
        return topological_dimension(self._mixed.parts[field].mesh())

    def _has_form(self) -> bool:
        mesh = self._mixed.parts[0].mesh()
        return self._form is not None and all(part.mesh() == mesh for part in self._mixed.parts)

    def _flux_mass(self, field: int, weights: NDArray) -> PETSc.Mat:
        space, constants = self._scalar_space(field), self._nodes(field, ("DG", 0))
        weight = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
        weight.dat.data[np.searchsorted(constants.owned, constants.by_cell[: len(weights), 0])] = (
            weights
        )
        arguments = fd.TestFunction(space), fd.TrialFunction(space)
        form = flux_form(self._pieces(self._form), field, *arguments, weight)
        return fd.assemble(form, mat_type="aij", form_compiler_parameters=self._compiler).petscmat

    def _cell_integrals(self, moduli: list[Modulus]) -> NDArray:
        form, mesh, solid = self._form, self._displacement_space.mesh(), self._roles.displacement[0]
        key = _CACHE_KEY, solid, *moduli
        if key not in form_cache(form):
            test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=1 + len(moduli)))
            degree = (self._compiler or {}).get("quadrature_degree")
            form_cache(form)[key] = moduli_form(self._pieces(form), solid, moduli, test, degree)
        return fd.assemble(
            form_cache(form)[key], form_compiler_parameters=self._compiler
        ).dat.data_ro

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        space = self._mixed.scalar_space(field)
        columns = space if other is None else self._mixed.scalar_space(other)
        integrand = fd.TrialFunction(columns) * fd.TestFunction(space)
        if weights is not None:
            weight = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
            weight.dat.data[:] = weights
            integrand = weight * integrand
        return fd.assemble(integrand * fd.dx, mat_type="aij").petscmat

    def laplacian(self, scope: Scope) -> tuple[PETSc.Mat, NDArray] | None:
        space = self._mixed.scalar_space(self._roles.networks[0])
        if str(sobolev_space(space.ufl_element())) == "L2":
            return None
        mesh, sides = space.mesh(), ["on_boundary"]
        if mesh.extruded and not mesh.extruded_periodic:
            sides += ["bottom", "top"]
        boundary = np.concatenate([space.boundary_nodes(side) for side in sides])
        p, q = fd.TrialFunction(space), fd.TestFunction(space)
        matrix = fd.assemble(fd.inner(fd.grad(p), fd.grad(q)) * fd.dx, mat_type="aij").petscmat
        return scope.own(matrix), ~np.isin(np.arange(space.node_set.size), boundary)


def _forms(pc: PETSc.PC) -> list[ufl.Form | None]:
    """Return the UFL forms of the PC's operator and preconditioning matrix, or None if unknown."""
    solver = solver_context(pc)
    stated = [solver.J, solver.Jp or solver.J] if solver else [None, None]
    holders = [matrix_free_context(A) or x for A, x in zip(pc.getOperators(), stated, strict=True)]
    forms = [getattr(holder, "a", holder) for holder in holders]
    return [form if isinstance(form, ufl.Form) else None for form in forms]
