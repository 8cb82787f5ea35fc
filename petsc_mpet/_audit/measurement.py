"""The model's coefficients as measured in the operator, where they are constant.

Except for α, each carries the factor that the user has put on the equations.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, energy, gather, gram, multiply, random_vector, scatter
from .._system import Blocks, FrontEnd, SchurMass

# A coefficient below this fraction of the probe's energy is lost in rounding.
NEGLIGIBLE = 1e-10
# Probes more alike than this cannot part conductivity from storage.
_ALIKE = 1e6


@dataclass(frozen=True)
class MeasuredSolid:
    """A solid with a total pressure, whose coefficient of one tells the `factor`."""

    factor: float
    mu: float
    lmbda: float
    response: NDArray
    """S times a unit total pressure."""
    mass: PETSc.Mat
    """The total pressure's mass matrix, times `weight`."""
    weight: float


@dataclass(frozen=True)
class MeasuredNetworks:
    """τK and S + τE. Below the floors, rounding hides them."""

    K: NDArray
    K_floor: NDArray
    Gamma: NDArray
    Gamma_floor: NDArray
    alpha: NDArray | None


def measure_solid(blocks: Blocks, compliance: SchurMass | None) -> MeasuredSolid | None:
    if compliance is None or compliance.measured is None or blocks.total_pressure is None:
        return None
    weight, (load,) = compliance.measured
    factor = abs(load)
    constant = scatter(1, blocks.total_pressure, len(blocks.free_pressures))
    response = multiply(blocks.pressures, constant)
    volume = energy(compliance.mass, blocks.total_pressure >= 0) / weight
    own = allreduce(blocks.comm, constant @ response) / volume
    mu, lmbda = 1 / (2 * weight * factor), factor / own if own else np.inf
    return MeasuredSolid(factor, mu, lmbda, response, compliance.mass, weight)


def measure_networks(
    blocks: Blocks, solid: MeasuredSolid | None, front_end: FrontEnd
) -> MeasuredNetworks | None:
    """Solve G(v) = K vᵀLv + Γ vᵀMv from two probes, and trust that if a third agrees."""
    with Scope() as scope:
        reference = front_end.laplacian(scope)
        if reference is None:
            return None
        laplacian, interior = reference
        if solid is None or blocks.fields.separate_nodes:
            mass = front_end.mass(scope, networks=True)
        else:
            mass = scope.own(solid.mass * (1 / solid.weight))
        # Robin and penalty terms do not reach the interior.
        inside = interior & (blocks.networks >= 0).all(axis=1)
        probes = inside * np.array(
            [np.ones(len(inside)), *random_vector(blocks.comm, (2, len(inside)))]
        )
        weights = np.array([[energy(laplacian, v), energy(mass, v)] for v in probes])
        overlap = multiply(mass, inside)
    if not weights.all() or np.linalg.cond(weights[:2] / weights[1]) > _ALIKE:
        return None

    rows, (stiffness, volume) = list(blocks.networks.T), weights[1]
    tables = np.array([gram(blocks.pressures, rows, [v] * len(rows)) for v in probes])
    K, Gamma = np.tensordot(np.linalg.inv(weights[:2] / weights[1]), tables[:2], 1)
    size = np.sqrt(np.abs(tables[1].diagonal()))
    floor = NEGLIGIBLE * np.outer(size, size)
    if (np.abs(np.tensordot(weights[2] / weights[1], [K, Gamma], 1) - tables[2]) > floor).any():
        return None

    alpha, Gamma = None, Gamma / volume
    if solid is not None and solid.lmbda < np.inf:
        if blocks.total_pressure is not None and not blocks.fields.separate_nodes:
            overlap *= blocks.total_pressure >= 0
        coupling = allreduce(blocks.comm, inside @ gather(solid.response, blocks.networks))
        alpha = np.abs(
            coupling * solid.lmbda / solid.factor / allreduce(blocks.comm, overlap.sum())
        )
        Gamma -= solid.factor * np.outer(alpha, alpha) / solid.lmbda
    elif blocks.total_pressure is not None and solid is None:
        return None  # Without a constant λ, ααᵀ/λ cannot be told from storage.
    return MeasuredNetworks(
        K.diagonal() / stiffness, floor.diagonal() / stiffness, Gamma, floor / volume, alpha
    )
