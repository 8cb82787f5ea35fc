"""What the solvers know of a discretisation: which row is which unknown, and a few extras."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from numpy.typing import NDArray
from petsc4py import PETSc

from .._model import MAX_NETWORKS, Parameters
from .._petsc import Scope
from .._report import MPETError


@dataclass(frozen=True)
class Fields:
    """This rank's rows of each unknown. A row is −1 where a restricted space omits a node."""

    networks: NDArray
    """A row for each node and network."""
    displacement: NDArray | None
    """A row for each node and component."""
    total_pressure: NDArray | None
    """A row for each node."""
    separate_nodes: bool
    """Whether there is a total pressure in another space than the networks'."""
    description: str

    def __post_init__(self) -> None:
        if self.network_count > MAX_NETWORKS:
            raise MPETError(
                f"The problem has {self.network_count} networks; at most {MAX_NETWORKS} are served."
            )

    @property
    def network_count(self) -> int:
        return self.networks.shape[1]


@dataclass(frozen=True)
class Compliance:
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


class FrontEnd(Protocol):
    """A user's problem, in whatever library. Methods return None for what they cannot give."""

    fields: Fields

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        """The matrix to precondition, in any format."""

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        """Parameters that were stated in Python."""

    def affine_residual(self, pc: PETSc.PC) -> Callable[[PETSc.Vec, PETSc.Vec], None] | None:
        """The function of the calling SNES, if it is Ax − b."""

    def assemble(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat | None:
        """The entries of a matrix-free operator."""

    def has_prolongations(self) -> bool:
        """Whether the displacement has a degree-1 level beneath it."""

    def prolongations(self, scope: Scope) -> list[PETSc.Mat]:
        """Embeddings of ever coarser displacement spaces, from the finest down."""

    def coordinates(self) -> NDArray | None:
        """The positions of the displacement's nodes."""

    def compliance(self, scope: Scope) -> Compliance | None:
        """The solid's compliance, where it is known without the operator's entries."""

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        """The mass matrix on the nodes of the networks, or else of the total pressure."""

    def laplacian(self, scope: Scope) -> tuple[PETSc.Mat, NDArray] | None:
        """The Laplacian on the networks' nodes, and which of them are interior."""
