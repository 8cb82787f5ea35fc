"""Measure the model's coefficients in the assembled operator, if they are constant in space.

The operator's blocks are multiplied by a few vectors, the *probes*, and the results are compared
with a reference mass matrix and Laplacian. The user may have multiplied the equations by any
factor. The measured μ, λ and α are free of that factor. The networks' conductivity, storage and
exchange include it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, energy, gather, gram, multiply, random_vector, scatter
from .._system import Blocks, FrontEnd, SchurMass

# A term that contributes less than this fraction of a probe's energy vᵀAv is rounding error.
NEGLIGIBLE = 1e-10
# If the 2×2 system of two probes has a larger condition number than this, the probes cannot
# separate conductivity from storage.
_MAX_CONDITION = 1e6


@dataclass(frozen=True)
class MeasuredSolid:
    """The Lamé parameters of a system with a total pressure, and data for `measure_networks`."""

    factor: float
    """The factor on the equations: the coefficient of the total pressure in the momentum balance.

    In the model, that coefficient is one.
    """
    mu: float
    lmbda: float
    response: NDArray
    """The block of all pressures, times the vector that is one in the total pressure's rows.

    Its rows of the total pressure give 1/λ, and its rows of the networks give α/λ.
    """
    mass: PETSc.Mat
    """The total pressure's mass matrix, times `weight`."""
    weight: float
    """1/(2μ `factor`), the coefficient of the mass matrix in the approximate Schur complement."""


@dataclass(frozen=True)
class MeasuredNetworks:
    """The coefficients of the networks' equations, which include the factor on those equations."""

    K: NDArray
    """The time step times the conductivity, for each network."""
    K_floor: NDArray
    """Values of `K` below these are rounding error."""
    Gamma: NDArray
    """The matrix of storage plus the time step times exchange, by pair of networks."""
    Gamma_floor: NDArray
    """Values of `Gamma` below these are rounding error."""
    alpha: NDArray | None
    """The Biot coefficients, if there is a total pressure and λ is finite."""


def measure_solid(blocks: Blocks, compliance: SchurMass | None) -> MeasuredSolid | None:
    """Return μ and λ, or None if there is no total pressure or the form gave no constant μ.

    `compliance` is the weighted mass matrix that approximates the solid's term B A⁻¹ Bᵀ in the
    Schur complement. Its weight gives μ, if the weight was read from the user's UFL form.
    """
    if compliance is None or compliance.measured is None or blocks.total_pressure is None:
        return None
    weight, (load,) = compliance.measured
    factor = abs(load)
    constant = scatter(1, blocks.total_pressure, len(blocks.free_pressures))
    response = multiply(blocks.pressures, constant)
    volume = energy(compliance.mass, blocks.total_pressure >= 0) / weight
    inverse_lmbda = allreduce(blocks.comm, constant @ response) / volume
    mu, lmbda = 1 / (2 * weight * factor), factor / inverse_lmbda if inverse_lmbda else np.inf
    return MeasuredSolid(factor, mu, lmbda, response, compliance.mass, weight)


def measure_networks(
    blocks: Blocks, solid: MeasuredSolid | None, front_end: FrontEnd
) -> MeasuredNetworks | None:
    """Return the networks' coefficients, or None if they vary in space or cannot be measured.

    Let Cᵢⱼ be the block between networks i and j, L the Laplacian and M the mass matrix. If the
    coefficients are constant, then for any vector v of nodal values

        vᵀCᵢⱼv = Kᵢⱼ vᵀLv + Γᵢⱼ vᵀMv.

    A constant and a random probe v give two such equations for K and Γ. The solution is accepted if
    it also satisfies the equation of a second random probe.
    """
    with Scope() as scope:
        reference = front_end.laplacian(scope)
        if reference is None:
            return None
        laplacian, interior = reference
        if solid is None or blocks.fields.separate_nodes:
            mass = front_end.mass(scope, networks=True)
        else:
            mass = scope.own(solid.mass * (1 / solid.weight))
        # The probes vanish on the boundary, so that Robin and penalty terms do not contribute.
        inside = interior & (blocks.networks >= 0).all(axis=1)
        probes = inside * np.array(
            [np.ones(len(inside)), *random_vector(blocks.comm, (2, len(inside)), "audit")]
        )
        weights = np.array([[energy(laplacian, v), energy(mass, v)] for v in probes])
        # The integral of each basis function times the constant probe, which normalizes α.
        overlap = multiply(mass, inside)
    if not weights.all() or np.linalg.cond(weights[:2] / weights[1]) > _MAX_CONDITION:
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
        return None  # Unless λ was measured, ααᵀ/λ cannot be separated from storage.
    return MeasuredNetworks(
        K.diagonal() / stiffness, floor.diagonal() / stiffness, Gamma, floor / volume, alpha
    )
