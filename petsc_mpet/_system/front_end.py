"""What the solvers may ask of a user's problem, in whatever library it was written."""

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
    """How the solid yields to pressure: B A⁻¹ Bᵀ ≈ Yᵀ W Y, in the operator's own scaling.

    Y sums the pressures that load the solid: the total pressure, or else the networks.
    """

    mass: PETSc.Mat
    """W: the mass matrix over 2μ, or over λ + 2μ when there is no total pressure."""
    loads: NDArray
    """The weights in Y, for each node and loading pressure."""
    uniform: bool
    """Whether the solid is the same everywhere."""
    measured: tuple[float, NDArray] | None = None
    """The coefficients in W and in Y, if they are exact rather than estimated."""
    isotropic: bool = False
    """Whether the solid is known to be so, or nearly."""


class Prolongation(NamedTuple):
    """P⊗I, where I has so many rows."""

    nodal: PETSc.Mat
    width: int


class VectorSpace(NamedTuple):
    """A vector field that has a subspace of degree 1."""

    rows: NDArray
    """For each node and component."""
    prolongation: Prolongation
    points: NDArray | None
    """Where the nodes are."""


class FluxCells(NamedTuple):
    """Darcy's law on each of this rank's cells, where all fluxes are in one space."""

    pressure_nodes: NDArray
    """The local numbers of the networks' nodes in each cell."""
    flux_nodes: NDArray
    """The global numbers of the fluxes' nodes in each cell."""
    masses: list[NDArray]
    """For each flux, the mass matrix of each cell."""


@dataclass(frozen=True)
class Newton:
    """How far a nonlinear solve has come, and its tests. Any one of them ends it."""

    step: int
    rtol: float = 0
    """For the residual, relative to the first."""
    atol: float = 0
    stol: float = 0
    """For the step, relative to the state."""
    increment: float = 0
    """For the step, relative to the first."""


@dataclass(frozen=True)
class State:
    """That of a nonlinear solver, which will subtract the KSP's solution from it."""

    values: NDArray
    newton: Newton | None
    """None if the solver takes one step only, as for a linear problem."""
    sets_rtol: bool = False
    """Whether the solver overwrites the KSP's tolerance, by Eisenstat and Walker's rule."""

    @classmethod
    def of(cls, snes: PETSc.SNES | None, ksp: PETSc.KSP) -> "State | None":
        """Return a SNES's, if the KSP is solving for that SNES's update."""
        if snes is None or ksp.getSolution() != snes.getSolutionUpdate():
            return None
        newton = Newton(snes.getIterationNumber(), *snes.getTolerances()[:3])
        values = read(snes.getSolution()).copy()
        return cls(values, None if snes.getType() == "ksponly" else newton, snes.getUseEW())


class FrontEnd:
    """Only `fields` is needed. The methods return nothing for what a front end cannot give."""

    fields: Fields
    sources: NDArray | None = None
    """The operator's global row for each of the fields' rows, unless they are this rank's own."""

    def follows(self, pc: PETSc.PC) -> bool:
        """Take in what the user has given the PC since, and return whether the fields are the same.

        The answer may differ between the ranks.
        """
        return True

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        """The matrix to precondition, in any format."""
        return pc.getOperators()[1]

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        """Parameters that were stated in Python."""
        return None

    def user_problem(self, pc: PETSc.PC) -> object | None:
        """The user's problem object, if that has no link of its own to the solver."""
        return None

    def state(self, ksp: PETSc.KSP) -> State | None:
        """The state of the nonlinear solver that has called the KSP, if one has."""
        return None

    def assemble(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """The operator's entries in a readable form, with or without any multipliers'."""
        if is_readable(operator):
            return operator
        if operator.getType() in ("python", "shell", "schurcomplement"):
            raise MPETError(
                f"A matrix of type {operator.getType()} has no entries to build on. "
                "Give the KSP an assembled matrix as its second operator."
            )
        return scope.own(operator.convert("aij", PETSc.Mat()))

    def row_of_multiplier(self, operator: PETSc.Mat, number: int, unit: NDArray) -> NDArray:
        """This rank's part of the operator's row for one multiplier, given its unit vector."""
        return multiply_sparse(operator, unit, transpose=True)

    def check(self, report: Report) -> None:
        """Warn of anything doubtful in what the user has given."""

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        """Embeddings of ever coarser displacement spaces, down to degree 1, node by node."""
        return []

    def vector_spaces(self, scope: Scope) -> list[VectorSpace]:
        """All that the monolithic cycle can coarsen, whatever their roles."""
        return []

    def rigid_motions(self) -> NDArray:
        """The displacement's translations, and its rotations if they are known."""
        return rigid_motions(self.fields.table(Role.DISPLACEMENT).shape, None)

    def network_points(self) -> NDArray | None:
        """A position within a cell's width of each of the networks' nodes."""
        return None

    def flux_cells(self) -> FluxCells | None:
        """What hybridization needs, if the pressures are discontinuous and the fluxes in H(div)."""
        return None

    def network_subspaces(self, scope: Scope) -> list[PETSc.Mat]:
        """Embeddings of the spaces that hold the smooth errors of a discontinuous pressure."""
        return []

    def is_anisotropic(self) -> bool:
        """Whether the solid or its Biot coefficients are known to depend on the direction."""
        return False

    def compliance(self, scope: Scope) -> SchurMass | None:
        """The solid's compliance, where it is known without the operator's entries."""
        return None

    def local_terms(self, scope: Scope) -> list[tuple[int, int, PETSc.Mat]]:
        """The mass matrices that eliminating the solid and the local fields adds to the blocks.

        Their rows and columns count the local fields' components, and then the networks.
        """
        return []

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        """The mass matrix on the nodes of the networks, or else of the total pressure."""
        return None

    def laplacian(self, scope: Scope) -> tuple[PETSc.Mat, NDArray] | None:
        """The Laplacian on the networks' nodes, and which of them are interior."""
        return None


def rigid_motions(shape: tuple[int, ...], points: NDArray | None) -> NDArray:
    """Return the translations of nodes × components unknowns, and with `points` the rotations."""
    nodes, components = shape
    motions = [np.tile(direction, (nodes, 1)) for direction in np.eye(components)]
    if points is not None and points.shape == shape:
        for i, j in combinations(range(components), 2):
            motions.append(np.zeros(shape))
            motions[-1][:, i], motions[-1][:, j] = -points[:, j], points[:, i]
    return np.reshape(motions, (len(motions), nodes * components))


def positions_in(motions: NDArray, components: int) -> NDArray | None:
    """Return the nodes' positions from a result of `rigid_motions`, if that has the rotations."""
    if components < 2 or len(motions) != components * (components + 1) // 2:
        return None
    rotations = motions[components:].reshape(len(motions) - components, -1, components)
    return np.column_stack([rotations[0, :, 1], *-rotations[: components - 1, :, 0]])
