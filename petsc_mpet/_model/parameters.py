"""The physical parameters of the MPET equations, for a solid with J fluid networks.

`Parameters` holds the values as the user states them. `Model` holds them as checked numbers, once J
is known. `Model.pencil` forms the two J×J matrices that the congruence diagonalizes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._report import MPETError
from .values import numbers, refusal

MAX_NETWORKS = 64
# The relative tolerance for the symmetry of an exchange table. It allows only for rounding.
_SYMMETRY_RTOL = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """The physical parameters of the MPET equations, for a user who wants to state them.

    Stating parameters is optional, because the preconditioner can read the coefficients from the
    matrix. In Firedrake, pass ``appctx={"mpet": Parameters(...)}`` to the solver. The same keywords
    can be given to ``solver_parameters``, and ``set_fields`` takes a ``Parameters`` object too.

    With the displacement u and the pressures p₁, p₂, … of J fluid networks, the equations are::

        −div(2μ ε(u) + λ div u I) + Σⱼ αⱼ ∇pⱼ = f
        sⱼ ∂pⱼ/∂t + αⱼ div ∂u/∂t − div(Kⱼ ∇pⱼ) + Σᵢ ξᵢⱼ (pⱼ − pᵢ) = gⱼ

    Each value may be a number, a sequence, a numpy array, a Firedrake ``Constant``, or text such as
    ``"1,2.5e-3"``. A ``Constant`` is read again at every set-up. A parameter of the networks takes
    either one value for all networks, or one for each in the order of their fields, for up to 64
    networks. Leave a coefficient that varies in space unset.

    Parameters
    ----------
    mu : float, optional
        The shear modulus μ > 0.
    lmbda : float, optional
        Lamé's first parameter λ > −2μ/3. It may be infinite.
    youngs_modulus : float, optional
        Young's modulus, which must be positive. Give it with ``poisson_ratio``, in place of ``mu``
        and ``lmbda``.
    poisson_ratio : float, optional
        Poisson's ratio, with −1 < ν ≤ 0.5.
    alpha : float or sequence of float, optional
        The networks' Biot–Willis coefficients αⱼ ≥ 0.
    storage : float or sequence of float, optional
        The networks' storage coefficients sⱼ ≥ 0.
    conductivity : float or sequence of float, optional
        The networks' hydraulic conductivities Kⱼ > 0: permeability over viscosity.
    exchange : float or array_like, optional
        The exchange coefficients ξᵢⱼ ≥ 0. Give one value for all pairs of networks, or the
        symmetric J×J table with a zero diagonal, or the entries above that diagonal row by row:
        ξ₁₂, ξ₁₃, ξ₂₃ for three networks.
    dt : float, optional
        The factor by which the time discretization multiplies diffusion and exchange. It is the
        time step τ for backward Euler, and θτ for the θ-method.

    Raises
    ------
    MPETError
        If a value is not a number or is out of its range, if an exchange table is not symmetric
        with a zero diagonal, or if ``mu`` or ``lmbda`` is combined with ``youngs_modulus`` or
        ``poisson_ratio``. The number of values is compared with the number of networks later, at
        the set-up.

    Notes
    -----
    The networks are decoupled with the stated values only if ``conductivity`` is stated and, for a
    problem with a solid, ``alpha`` and both elastic moduli are too. An unset ``storage`` or
    ``exchange`` is then taken as 0, and an unset ``dt`` as 1. If the values contradict the matrix,
    an ``MPETWarning`` says so, and the matrix's own coefficients are used.

    A PETSc option such as ``pc_mpet_conductivity`` overrides the parameter of the same name. The
    option for ``lmbda`` is ``pc_mpet_lambda``.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> parameters = petsc_mpet.Parameters(
    ...     mu=1, lmbda=1, alpha=0.5, storage=1, conductivity=[1, 1e-6], exchange=1e3, dt=1
    ... )
    >>> problem = gallery.square(8, K2=1e-6, exchange=1e3)
    >>> solver = problem.solver(petsc_mpet.solver_parameters(), appctx={"mpet": parameters})
    >>> _ = solver.solve()
    >>> solver.snes.ksp.is_converged
    True
    """

    mu: Any = None
    lmbda: Any = None
    youngs_modulus: Any = None
    poisson_ratio: Any = None
    alpha: Any = None
    storage: Any = None
    conductivity: Any = None
    exchange: Any = None
    dt: Any = None

    def __post_init__(self) -> None:
        _lame(check_values(given(self)), complete=False)


NAMES = tuple(field.name for field in fields(Parameters))
# Symbols and synonyms of the parameters. The "Did you mean" of an error message looks here, because
# a search for similar spellings would not find them.
SYMBOLS = {
    "k": "conductivity",
    "permeability": "conductivity",
    "xi": "exchange",
    "s": "storage",
    "tau": "dt",
    "e": "youngs_modulus",
    "nu": "poisson_ratio",
}

_PER_NETWORK = ("alpha", "storage", "conductivity")
_LAME, _YOUNG = {"mu", "lmbda"}, {"youngs_modulus", "poisson_ratio"}

# A test of which values are valid, and the words that complete "<value> is not ...".
_Range = tuple[Callable[[NDArray], NDArray], str]
_POSITIVE: _Range = (lambda x: (x > 0) & (x < np.inf), "a finite positive number")
_NONNEGATIVE: _Range = (lambda x: (x >= 0) & (x < np.inf), "a finite number >= 0")
_RANGES: dict[str, _Range] = {
    **dict.fromkeys(("mu", "youngs_modulus", "conductivity", "dt"), _POSITIVE),
    **dict.fromkeys(("alpha", "storage", "exchange"), _NONNEGATIVE),
    "lmbda": (lambda x: x > -np.inf, "a number or inf"),
    "poisson_ratio": (lambda x: (x > -1) & (x <= 0.5), "in (-1, 0.5]"),
}


def option_name(name: str) -> str:
    """Return the PETSc option for a parameter or a setting: "pc_mpet_mu" for "mu"."""
    return "pc_mpet_" + name.replace("lmbda", "lambda")


def given(parameters: Parameters | None) -> dict[str, Any]:
    """Return the parameters that are not None, by name."""
    values = {name: getattr(parameters, name, None) for name in NAMES}
    return {name: value for name, value in values.items() if value is not None}


def check_values(stated: Mapping[str, Any]) -> dict[str, NDArray]:
    """Return each stated value as an array, after the checks that do not need to know J."""
    checked = {}
    for name, value in stated.items():
        option, (is_valid, description) = option_name(name), _RANGES[name]
        found = checked[name] = numbers(value, option)
        if not is_valid(found).all():
            raise refusal(option, value, f"{found[~is_valid(found)][0]:g} is not {description}")
        if name not in (*_PER_NETWORK, "exchange") and len(found) != 1:
            raise refusal(option, value, f"give one value, not {len(found)}")
        if name in _PER_NETWORK and len(found) > MAX_NETWORKS:
            raise refusal(option, value, f"at most {MAX_NETWORKS} networks are supported")
        # Text without a decimal point, such as "0,5", is probably 0.5 with a decimal comma.
        if name == "alpha" and isinstance(value, str) and "." not in value and found.max() > 1:
            raise refusal(option, value, "Biot-Willis coefficients are fractions, as in 0.5")
        # A square number of values is a whole table, unless it could be an upper triangle too: 36
        # values are a table for J = 6 and a triangle for J = 9. `Model.read` checks that case.
        size = isqrt(len(found))
        if name == "exchange" and size**2 == len(found) and not _is_triangular(len(found)):
            _exchange_table(found, size, value)
    return checked


@dataclass(frozen=True)
class Pencil:
    """The J×J matrices of the networks' block K⊗L + Γ⊗M.

    L is a scalar stiffness matrix and M a scalar mass matrix.
    """

    K: NDArray
    Gamma: NDArray
    exact: bool
    """Whether the assembled block has exactly this form. If it has, and the congruence of K and Γ
    fails to decouple the block, then the stated parameters are wrong.
    """


@dataclass(frozen=True)
class Model:
    """The stated parameters as checked numbers, for J networks.

    An unstated `storage` or `exchange` is 0, an unstated `dt` is 1, and any other unstated
    parameter is None. `exchange` is the symmetric J×J table, and the other arrays have length J.
    """

    stated: frozenset[str]
    """The names of the parameters that the user has stated."""
    mu: float | None
    lmbda: float | None
    alpha: NDArray | None
    conductivity: NDArray | None
    storage: NDArray
    exchange: NDArray
    dt: float

    @classmethod
    def read(cls, options: Mapping[str, Any], base: Parameters | None, networks: int) -> "Model":
        """Combine the parameters from PETSc's `options` with those in `base`. The options win.

        If the options state μ or λ while `base` has Young's modulus and Poisson's ratio, those two
        are converted to μ and λ first. In the opposite case, the μ and λ of `base` are dropped.
        """
        from_base = given(base)
        if _LAME & options.keys() and _YOUNG & from_base.keys():
            mu, lmbda = _lame(check_values(from_base))
            from_base = {k: from_base[k] for k in from_base.keys() - _YOUNG} | {
                "mu": mu,
                "lmbda": lmbda,
            }
        elif _YOUNG & options.keys():
            from_base = {k: from_base[k] for k in from_base.keys() - _LAME}
        stated = from_base | dict(options)
        values = check_values(stated)

        def per_network(name: str) -> NDArray | None:
            if name not in values:
                return None
            if len(values[name]) not in (1, networks):
                counts = f"{len(values[name])} values were given for {networks} networks"
                raise refusal(option_name(name), stated[name], f"{counts}; give 1 or {networks}")
            return values[name] * np.ones(networks)

        mu, lmbda = _lame(values)
        conductivity, storage = per_network("conductivity"), per_network("storage")
        exchange = values.get("exchange", np.zeros(1))
        return cls(
            stated=frozenset(stated),
            mu=mu,
            lmbda=lmbda,
            alpha=per_network("alpha"),
            conductivity=conductivity,
            storage=np.zeros(networks) if storage is None else storage,
            exchange=_exchange_table(exchange, networks, stated.get("exchange")),
            dt=float(values["dt"][0]) if "dt" in values else 1.0,
        )

    def pencil(self, solid: bool, reduced: bool, exact: bool) -> Pencil | None:
        """Return τK and Γ = S + τE + ααᵀ/λ, or None if too few parameters are stated.

        This is equation (4.13) of Piersanti et al. τ is `dt`, K and S are the diagonal matrices of
        conductivity and storage, and E is the graph Laplacian of the exchange coefficients. Without
        a `solid`, the term ααᵀ/λ is absent. The `reduced` pencil, which remains after the solid is
        eliminated, has λ + 2μ in place of λ. `exact` becomes `Pencil.exact`.
        """
        if self.conductivity is None:
            return None
        laplacian = np.diag(self.exchange.sum(axis=1)) - self.exchange
        Gamma = np.diag(self.storage) + self.dt * laplacian
        if solid:
            if self.alpha is None or self.mu is None or self.lmbda is None:
                return None
            modulus = self.lmbda + 2 * self.mu * reduced
            if modulus == 0:
                return None
            Gamma += np.outer(self.alpha, self.alpha) / modulus
        return Pencil(np.diag(self.dt * self.conductivity), Gamma, exact)

    def distance(self, other: "Model") -> float:
        """Return the largest relative change of a value from `other` to this model.

        The result is infinite if the two do not state the same parameters.
        """
        if self.stated != other.stated:
            return np.inf
        names = [
            name for name, value in vars(self).items() if name != "stated" and value is not None
        ]
        new, old = (
            np.concatenate([np.ravel(vars(x)[name]) for name in names]) for x in (self, other)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = np.where(new == old, 0, np.abs(new / old - 1))
        return float(np.nan_to_num(changes, nan=np.inf).max())

    def describe(self) -> list[str]:
        """Return a line of `-ksp_view` for each parameter that has a value."""
        if not self.stated:
            return []
        triangle = self.exchange[np.triu_indices(len(self.exchange), 1)]
        values = {name: getattr(self, name, None) for name in NAMES} | {"exchange": triangle}
        return [
            f"{name.replace('lmbda', 'lambda')} = {', '.join(f'{x:g}' for x in np.ravel(value))}"
            for name, value in values.items()
            if value is not None and np.size(value)
        ]


def _lame(
    values: Mapping[str, NDArray], complete: bool = True
) -> tuple[float | None, float | None]:
    """Return μ and λ, as stated or converted from Young's modulus and Poisson's ratio.

    If the values are not `complete`, one of the latter two may be missing, because an option may
    still supply it.
    """
    lame, young = _LAME & values.keys(), _YOUNG & values.keys()
    found = {name: float(values[name][0]) for name in sorted(lame) + sorted(young)}
    quoted = " and ".join(f"{option_name(name)} = {value:g}" for name, value in found.items())
    if lame and young:
        raise MPETError(
            f"{quoted}: give either mu and lambda, or youngs_modulus and poisson_ratio, not both."
        )
    if young == _YOUNG:
        E, nu = found["youngs_modulus"], found["poisson_ratio"]
        return E / (2 + 2 * nu), np.inf if nu == 0.5 else E * nu / ((1 + nu) * (1 - 2 * nu))
    if young and complete:
        (missing,) = _YOUNG - young
        raise MPETError(f"{quoted} is set without {option_name(missing)}: give both, or neither.")
    if lame == _LAME and 3 * found["lmbda"] + 2 * found["mu"] <= 0:
        raise MPETError(f"{quoted}: a negative lambda must stay above -2 mu / 3.")
    return found.get("mu"), found.get("lmbda")


def _is_triangular(count: int) -> bool:
    """Return whether `count` is n(n + 1)/2 for some n, as the size of a matrix's triangle is."""
    return isqrt(8 * count + 1) ** 2 == 8 * count + 1


def _exchange_table(values: NDArray, networks: int, stated: Any) -> NDArray:
    """Return the symmetric J×J table from one value, from its upper triangle, or from all of it.

    `stated` is the value as the user gave it, for an error message to quote.
    """
    option, pairs = option_name("exchange"), networks * (networks - 1) // 2
    if len(values) in (1, pairs):
        table = np.zeros((networks, networks))
        table[np.triu_indices(networks, 1)] = values
        return table + table.T
    if len(values) != networks**2:
        raise refusal(
            option,
            stated,
            f"{len(values)} values were given for {networks} networks; give 1, "
            f"the {pairs} above the table's diagonal, or all {networks**2}",
        )
    table = values.reshape(networks, networks)
    if table.diagonal().any():
        raise refusal(option, stated, "the table's diagonal must be zero")
    for i, j in np.argwhere(~np.isclose(table, table.T, rtol=_SYMMETRY_RTOL, atol=0)):
        entries = f"entry ({i}, {j}) is {table[i, j]:g} and ({j}, {i}) is {table[j, i]:g}"
        raise refusal(option, stated, f"the table must be symmetric, but {entries}")
    return (table + table.T) / 2
