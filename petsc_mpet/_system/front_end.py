"""The interface through which the solvers ask about the user's problem.

A *front end* implements `FrontEnd` for one source of problems: Firedrake, FEniCS, DOLFINx or plain
index sets. It supplies what the matrix alone does not tell, such as coordinates and coarser spaces.

In this module a *network* is one fluid network's pressure field, and a *node* is a point of a
finite element space, with one unknown for each component. A is the displacement block, and B
couples the displacement to the pressures. μ and λ are the Lamé parameters. A method that takes a
`scope` gives its PETSc objects to that `Scope`, which destroys them on all ranks together.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._model import Parameters
from .._petsc import Scope, is_readable, multiply_sparse, read
from .._report import MPETError, Report
from .fields import Fields, Role


@dataclass(frozen=True)
class SchurMass:
    """The solid's compliance: the approximation B A⁻¹ Bᵀ ≈ Yᵀ W Y by a weighted mass matrix W.

    Y forms, at each node, a weighted sum of the pressures that appear in the momentum equation.
    That is the total pressure if there is one, and otherwise the networks with their Biot
    coefficients. W and Y include any factors by which the user has scaled the equations.
    """

    mass: PETSc.Mat
    """W: the mass matrix divided by 2μ, or by λ + 2μ when there is no total pressure."""
    loads: NDArray
    """The weights in Y, with a row for each node and a column for each pressure in the sum."""
    uniform: bool
    """Whether the solid's coefficients are constant in space."""
    measured: tuple[float, NDArray] | None = None
    """The constant coefficients of W and Y, if they were read from the form and not estimated."""
    isotropic: bool = False
    """Whether the solid is known to be isotropic, or nearly so."""


class Prolongation(NamedTuple):
    """The prolongation `nodal` ⊗ I, which interpolates each of `width` components alike."""

    nodal: PETSc.Mat
    width: int


class VectorSpace(NamedTuple):
    """A continuous vector field, such as a displacement or a velocity."""

    rows: NDArray
    """The local row of each node and component."""
    prolongation: Prolongation | None
    """The embedding of the degree-1 subspace, or None if there is no such coarser space."""
    points: NDArray | None
    """The coordinates of the nodes, if they are known."""


class FluxCells(NamedTuple):
    """The Darcy fluxes' element matrices on this rank's cells. All fluxes are in the same space."""

    pressure_nodes: NDArray
    """The local numbers of the networks' nodes in each cell."""
    flux_nodes: NDArray
    """The global numbers of the fluxes' nodes in each cell."""
    masses: list[NDArray]
    """For each flux, the mass matrix of each cell."""


@dataclass(frozen=True)
class Newton:
    """The progress of a nonlinear solve, and its tolerances. Meeting any one ends that solve."""

    step: int
    """The number of Newton steps taken so far."""
    rtol: float = 0
    """The tolerance for the residual norm, relative to the first residual."""
    atol: float = 0
    """The absolute tolerance for the residual norm."""
    stol: float = 0
    """The tolerance for the Newton update, relative to the iterate."""
    increment: float = 0
    """The tolerance for the Newton update, relative to the first update."""


@dataclass(frozen=True)
class State:
    """The iterate of a nonlinear solver, which will subtract the KSP's solution from `values`."""

    values: NDArray
    newton: Newton | None
    """None if the solver takes one step only, as for a linear problem."""
    sets_rtol: bool = False
    """Whether the solver overwrites the KSP's tolerance, by Eisenstat and Walker's rule."""

    @classmethod
    def of(cls, snes: PETSc.SNES | None, ksp: PETSc.KSP) -> "State | None":
        """Return the state of `snes`, or None unless `ksp` is solving for that SNES's update."""
        if snes is None or ksp.getSolution() != snes.getSolutionUpdate():
            return None
        newton = Newton(snes.getIterationNumber(), *snes.getTolerances()[:3])
        values = read(snes.getSolution()).copy()
        return cls(values, None if snes.getType() == "ksponly" else newton, snes.getUseEW())


class FrontEnd:
    """The base class of the front ends.

    A subclass has to set `fields`. It overrides the methods for which it has the information; the
    defaults of the others mostly return None or an empty list.
    """

    fields: Fields
    sources: NDArray | None = None
    """The matrix's global row for each of the local rows in `fields`.

    It is None in the usual case, in which `fields` refers to the matrix's own local rows.
    """

    def follows(self, pc: PETSc.PC) -> bool:
        """Read again what the user has attached to the PC; return whether the fields are the same.

        The answer may differ between the ranks.
        """
        return True

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        """Return the matrix to precondition, which may be of any PETSc type."""
        return pc.getOperators()[1]

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        """Return the model's parameters if the user has stated them in Python."""
        return None

    def user_problem(self, pc: PETSc.PC) -> object | None:
        """Return the user's problem object, if that object has no reference to its solver."""
        return None

    def state(self, ksp: PETSc.KSP) -> State | None:
        """Return the state of the nonlinear solver that has called the KSP, if there is one."""
        return None

    def assemble(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """Return the operator as a matrix whose entries can be read in place.

        The result may lack the rows and columns of global ("Real") multipliers.
        """
        if is_readable(operator):
            return operator
        if operator.getType() in ("python", "shell", "schurcomplement"):
            raise MPETError(
                f"A matrix of type {operator.getType()} has no entries from which to build the "
                "preconditioner. Give the KSP an assembled matrix as its second operator."
            )
        return scope.own(operator.convert("aij", PETSc.Mat()))

    def row_of_multiplier(self, operator: PETSc.Mat, number: int, unit: NDArray) -> NDArray:
        """Return the local part of the matrix row of the global multiplier with this `number`.

        `unit` is the local part of that multiplier's unit vector.
        """
        return multiply_sparse(operator, unit, transpose=True)

    def check(self, report: Report) -> None:
        """Add a warning to the report for anything doubtful in the user's input."""

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        """Return the prolongations of the displacement's p-multigrid, from finest to degree 1."""
        return []

    def vector_spaces(self, scope: Scope) -> list[VectorSpace]:
        """Return every continuous vector field, whatever its role."""
        return []

    def rigid_motions(self) -> NDArray:
        """Return the displacement's translations, and its rotations if they are known, as rows."""
        return rigid_motions(self.fields.table(Role.DISPLACEMENT).shape, None)

    def network_points(self) -> NDArray | None:
        """Return the coordinates of the networks' nodes, accurate to within a cell's width."""
        return None

    def flux_cells(self) -> FluxCells | None:
        """Return the data for hybridization, given discontinuous pressures and H(div) fluxes."""
        return None

    def network_subspaces(self, scope: Scope) -> list[PETSc.Mat]:
        """Return the embeddings of the coarse spaces for discontinuous network pressures.

        These spaces contain the smooth errors, which a smoother does not reduce.
        """
        return []

    def is_anisotropic(self) -> bool:
        """Return whether the moduli or the Biot coefficients are known to depend on direction."""
        return False

    def compliance(self, scope: Scope) -> SchurMass | None:
        """Return the solid's compliance, if it is known without reading the matrix entries."""
        return None

    def local_terms(self, scope: Scope) -> list[tuple[int, int, PETSc.Mat]]:
        """Return the mass matrices that eliminating the solid and the local fields adds.

        A local field is one whose own block is a mass matrix, such as a porosity. Each item (i, j,
        matrix) is added to block (i, j), where the blocks are numbered through the local fields'
        components first and then through the networks.
        """
        return []

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        """Return the unweighted mass matrix of the networks' space or of the total pressure's.

        The networks' space is used if `networks` is true, or if there is no total pressure.
        """
        return None

    def laplacian(self, scope: Scope) -> tuple[PETSc.Mat, NDArray] | None:
        """Return the Laplacian on the networks' nodes, and a mask of the interior nodes."""
        return None


def rigid_motions(shape: tuple[int, ...], points: NDArray | None) -> NDArray:
    """Return the rigid motions as rows, for a displacement of `shape` (nodes, components).

    The translations come first. The rotations follow if `points` has the nodes' coordinates.
    """
    nodes, components = shape
    motions = [np.tile(direction, (nodes, 1)) for direction in np.eye(components)]
    if points is not None and points.shape == shape:
        for i, j in combinations(range(components), 2):
            motions.append(np.zeros(shape))
            motions[-1][:, i], motions[-1][:, j] = -points[:, j], points[:, i]
    return np.reshape(motions, (len(motions), nodes * components))


def positions_in(motions: NDArray, components: int) -> NDArray | None:
    """Recover the nodes' coordinates from the rotations in a result of `rigid_motions`.

    Return None if `motions` has no rotations.
    """
    if components < 2 or len(motions) != components * (components + 1) // 2:
        return None
    rotations = motions[components:].reshape(len(motions) - components, -1, components)
    return np.column_stack([rotations[0, :, 1], *-rotations[: components - 1, :, 0]])
