"""A Firedrake problem as a `FrontEnd`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.dmhooks import get_function_space
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._model import Parameters
from ..._options import Settings
from ..._petsc import Scope, anywhere, diagonal, extremes, kron_identity, mpi, total
from ..._report import MPETError
from ..._system import Compliance
from ..forms import Structure, find_roles
from .embedding import embedding, positions
from .moduli import cell_moduli
from .spaces import Spaces
from .versions import affine_function, has_function_space, matrix_free_context, solver_context

# Cell averages of one constant differ by rounding alone.
_UNIFORM = 1e-10


def made_by_firedrake(pc: PETSc.PC) -> bool:
    return has_function_space(pc) or bool(matrix_free_context(pc.getOperators()[1]))


class FiredrakeProblem:
    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        forms = _forms(pc)
        known = [form for form in forms if form is not None]
        mixed = (
            known[0].arguments()[1].function_space() if known else get_function_space(pc.getDM())
        )
        self._spaces = Spaces(mixed)
        self._mesh, self._comm = self._spaces.parts[0].mesh(), mpi(pc)

        # A Jp without the solid's coupling cannot tell the Schur complement; J can.
        self._which, self._form = 1, forms[1]
        structure = self._form and Structure.of(self._form)
        if structure and not structure.couples_solid and forms[0] and forms[0] is not forms[1]:
            whole = Structure.of(forms[0])
            if whole.couples_solid:
                self._which, self._form, structure = 0, forms[0], whole
        self._roles = find_roles(self._spaces.parts, structure, settings)
        source = "" if self._which else " (of J, as Jp leaves them uncoupled)"
        self.fields = self._spaces.fields(self._roles, f"{self._roles}{source}")

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        return pc.getOperators()[self._which]

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        owner = solver_context(pc) or matrix_free_context(self.operator(pc))
        parameters = owner.appctx.get("mpet") if owner else None
        if parameters is not None and not isinstance(parameters, Parameters):
            kind = type(parameters).__name__
            raise MPETError(f'appctx["mpet"] is a {kind}; make it a petsc_mpet.Parameters.')
        return parameters

    def affine_residual(self, pc: PETSc.PC) -> Callable[[PETSc.Vec, PETSc.Vec], None] | None:
        return affine_function(solver_context(pc))

    def assemble(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat | None:
        context = matrix_free_context(operator)
        if context is None:
            return None
        settings = {"mat_type": "aij", "form_compiler_parameters": context.fc_params}
        return scope.own(fd.assemble(context.a, bcs=context.bcs, **settings).petscmat)

    def has_prolongations(self) -> bool:
        assert self._roles.displacement is not None
        linear = fd.FunctionSpace(self._mesh, "CG", 1)
        return self._spaces.scalar_space(self._roles.displacement).dim() > linear.dim()

    def prolongations(self, scope: Scope) -> list[PETSc.Mat]:
        assert self._roles.displacement is not None and self.fields.displacement is not None
        fine = self._spaces.scalar_space(self._roles.displacement)
        kept = self._spaces.kept_nodes(self._roles.displacement)
        count = self.fields.displacement.shape[1]
        degree = fine.ufl_element().embedded_subdegree
        linear = fd.FunctionSpace(self._mesh, "CG", 1)
        levels = []
        while fine.dim() > linear.dim():
            degree = max(degree // 2, 1)
            coarse = fd.FunctionSpace(self._mesh, "CG", int(degree))
            with Scope() as temporary:
                levels.append(
                    scope.own(kron_identity(temporary.own(embedding(coarse, fine)), count, kept))
                )
            fine, kept = coarse, np.arange(coarse.node_set.size)
        return levels

    def coordinates(self) -> NDArray:
        assert self._roles.displacement is not None
        kept = self._spaces.kept_nodes(self._roles.displacement)
        present = np.flatnonzero(kept >= 0)
        points = positions(self._spaces.scalar_space(self._roles.displacement))
        return points[present[kept[present].argsort()]]

    def compliance(self, scope: Scope) -> Compliance | None:
        roles = self._roles
        if self._form is None or roles.displacement is None:
            return None
        starts = np.cumsum([0] + [space.value_size for space in self._spaces.parts]).tolist()
        fields = roles.networks if roles.total_pressure is None else (roles.total_pressure,)
        loads = tuple(x for field in fields for x in range(starts[field], starts[field + 1]))
        cells, moduli = cell_moduli(self._form, self._mesh, starts[roles.displacement], loads)
        stiffness, couplings = np.abs(moduli[:, 0]), moduli[:, 1:]
        if anywhere(self._comm, ~(stiffness > 0)) or not anywhere(self._comm, couplings):
            return None

        def weighted_mass(weights: NDArray, owner: Scope) -> PETSc.Mat:
            weight = fd.Function(cells)
            weight.dat.data[:] = weights
            p, q = self._arguments(fields[0])
            return owner.own(fd.assemble(weight * p * q * fd.dx, mat_type="aij").petscmat)

        mass = weighted_mass(1 / stiffness, scope)
        least, greatest = extremes(self._comm, moduli)
        constant = greatest - least <= _UNIFORM * np.abs(greatest)
        nodal = np.tile(greatest[1:], (mass.getLocalSize()[0], 1))
        for j in np.flatnonzero(~constant[1:]):
            with Scope() as temporary:
                loaded = diagonal(weighted_mass(couplings[:, j] ** 2 / stiffness, temporary))
            sign = np.sign(total(self._comm, couplings[:, j].sum()))
            nodal[:, j] = sign * np.sqrt(loaded / diagonal(mass))
        measured = (1 / abs(greatest[0]), greatest[1:]) if constant.all() else None
        return Compliance(mass, nodal, bool(constant.all()), measured)

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat:
        total = self._roles.total_pressure
        p, q = self._arguments(self._roles.networks[0] if networks or total is None else total)
        return scope.own(fd.assemble(p * q * fd.dx, mat_type="aij").petscmat)

    def laplacian(self, scope: Scope) -> tuple[PETSc.Mat, NDArray]:
        p, q = self._arguments(self._roles.networks[0])
        space = p.function_space()
        sides = ["on_boundary"]
        if self._mesh.extruded and not self._mesh.extruded_periodic:
            sides += ["bottom", "top"]
        boundary = np.concatenate([space.boundary_nodes(side) for side in sides])
        matrix = fd.assemble(fd.inner(fd.grad(p), fd.grad(q)) * fd.dx, mat_type="aij").petscmat
        return scope.own(matrix), ~np.isin(np.arange(space.node_set.size), boundary)

    def _arguments(self, field: int) -> tuple[Any, Any]:
        space = self._spaces.scalar_space(field)
        return fd.TrialFunction(space), fd.TestFunction(space)


def _forms(pc: PETSc.PC) -> list[ufl.Form | None]:
    """Return the forms of the PC's two matrices, where they are known."""
    solver = solver_context(pc)
    stated = [solver.J, solver.Jp or solver.J] if solver else [None, None]
    holders = [matrix_free_context(A) or x for A, x in zip(pc.getOperators(), stated, strict=True)]
    forms = [getattr(holder, "a", holder) for holder in holders]
    return [form if isinstance(form, ufl.Form) else None for form in forms]
