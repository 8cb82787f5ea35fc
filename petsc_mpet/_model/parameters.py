"""The model's parameters: as the user states them, and as checked numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._report import MPETError
from .values import numbers, refusal

MAX_NETWORKS = 64
# Both halves of an exchange table are typed or computed alike, so only rounding may part them.
_SYMMETRIC = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """The model's parameters, for ``appctx={"mpet": Parameters(...)}``.

    Each is a number, a sequence, text or a Firedrake `Constant`, and is read again at
    every set-up. One value stands for all networks. Options of the same name win.
    """

    mu: Any = None
    """The shear modulus μ."""
    lmbda: Any = None
    """Lamé's λ; may be infinite."""
    youngs_modulus: Any = None
    """E, with `poisson_ratio` in place of μ and λ."""
    poisson_ratio: Any = None
    """ν in (−1, 0.5]."""
    alpha: Any = None
    """The Biot–Willis coefficients α."""
    storage: Any = None
    """The storage coefficients s."""
    conductivity: Any = None
    """The hydraulic conductivities K."""
    exchange: Any = None
    """ξ: the symmetric table with a zero diagonal, or its strict upper triangle by rows."""
    dt: Any = None
    """The factor on diffusion and exchange: τ, or θτ."""

    def __post_init__(self) -> None:
        _lame(check_values(given(self)), whole=False)


NAMES = tuple(field.name for field in fields(Parameters))
# What people may type for a parameter, beyond what a search by spelling finds.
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

_Range = tuple[Callable[[NDArray], NDArray], str]
_POSITIVE: _Range = (lambda x: (x > 0) & (x < np.inf), "positive and finite")
_NONNEGATIVE: _Range = (lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
_RANGES: dict[str, _Range] = {
    **dict.fromkeys(("mu", "youngs_modulus", "conductivity", "dt"), _POSITIVE),
    **dict.fromkeys(("alpha", "storage", "exchange"), _NONNEGATIVE),
    "lmbda": (lambda x: x > -np.inf, "a number or inf"),
    "poisson_ratio": (lambda x: (x > -1) & (x <= 0.5), "in (-1, 0.5]"),
}


def option_name(name: str) -> str:
    """Return the PETSc option for a field of `Parameters`."""
    return "pc_mpet_" + name.replace("lmbda", "lambda")


def given(parameters: Parameters | None) -> dict[str, Any]:
    """Return the fields that are set."""
    values = {name: getattr(parameters, name, None) for name in NAMES}
    return {name: value for name, value in values.items() if value is not None}


def check_values(stated: Mapping[str, Any]) -> dict[str, NDArray]:
    """Return stated values as numbers, checked as far as is possible without knowing J."""
    checked = {}
    for name, value in stated.items():
        option, (admits, description) = option_name(name), _RANGES[name]
        found = checked[name] = numbers(value, option)
        if not admits(found).all():
            raise refusal(option, value, f"{found[~admits(found)][0]:g} is not {description}")
        if name not in (*_PER_NETWORK, "exchange") and len(found) != 1:
            raise refusal(option, value, f"give one value, not {len(found)}")
        if name in _PER_NETWORK and len(found) > MAX_NETWORKS:
            raise refusal(option, value, f"at most {MAX_NETWORKS} networks are served")
        if name == "alpha" and isinstance(value, str) and "." not in value and found.max() > 1:
            raise refusal(option, value, "Biot-Willis coefficients are fractions, as in 0.5")
        # A triangle of 36 values is as long as a 6×6 table, so that case waits for J.
        size = isqrt(len(found))
        if name == "exchange" and size**2 == len(found) and not _is_triangular(len(found)):
            _exchange_table(found, size, value)
    return checked


@dataclass(frozen=True)
class Pencil:
    """The J×J factors of a network block K⊗L + Γ⊗M."""

    K: NDArray
    Gamma: NDArray
    exact: bool
    """Whether the discrete block has just that form, so that a misfit is the parameters' fault."""


@dataclass(frozen=True)
class Model:
    """Stated parameters as checked numbers for J networks; None where nothing is stated."""

    stated: frozenset[str]
    mu: float | None
    lmbda: float | None
    alpha: NDArray | None
    conductivity: NDArray | None
    storage: NDArray
    exchange: NDArray
    dt: float

    @classmethod
    def read(cls, options: Mapping[str, Any], base: Parameters | None, networks: int) -> "Model":
        """Read options, and `base` where they are silent."""
        beneath = given(base)
        if _LAME & options.keys() and _YOUNG & beneath.keys():
            mu, lmbda = _lame(check_values(beneath))
            beneath = {k: beneath[k] for k in beneath.keys() - _YOUNG} | {"mu": mu, "lmbda": lmbda}
        elif _YOUNG & options.keys():
            beneath = {k: beneath[k] for k in beneath.keys() - _LAME}
        stated = beneath | dict(options)
        values = check_values(stated)

        def per_network(name: str) -> NDArray | None:
            if name not in values:
                return None
            if len(values[name]) not in (1, networks):
                counts = f"the problem has {networks} networks but {len(values[name])} values came"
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
        """Return τK and Γ = S + τE + ααᵀ/λ, or None if too little is stated.

        In the `reduced` pencil, which eliminating the solid leaves, λ + 2μ stands for λ.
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
        """Return the largest relative change of a value; infinity if the names differ."""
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
        """Return a line for each parameter that has a value."""
        if not self.stated:
            return []
        triangle = self.exchange[np.triu_indices(len(self.exchange), 1)]
        values = {name: getattr(self, name, None) for name in NAMES} | {"exchange": triangle}
        return [
            f"{name.replace('lmbda', 'lambda')} = {', '.join(f'{x:g}' for x in np.ravel(value))}"
            for name, value in values.items()
            if value is not None and np.size(value)
        ]


def _lame(values: Mapping[str, NDArray], whole: bool = True) -> tuple[float | None, float | None]:
    """Return μ and λ from either pair. Unless `whole`, half of E and ν may come later."""
    lame, young = _LAME & values.keys(), _YOUNG & values.keys()
    found = {name: float(values[name][0]) for name in sorted(lame) + sorted(young)}
    quoted = " and ".join(f"{option_name(name)} = {value:g}" for name, value in found.items())
    if lame and young:
        raise MPETError(f"{quoted}: give either the Lame or the Young values, not both.")
    if young == _YOUNG:
        E, nu = found["youngs_modulus"], found["poisson_ratio"]
        return E / (2 + 2 * nu), np.inf if nu == 0.5 else E * nu / ((1 + nu) * (1 - 2 * nu))
    if young and whole:
        (missing,) = _YOUNG - young
        raise MPETError(f"{quoted} comes without {option_name(missing)}: give both, or neither.")
    if lame == _LAME and 3 * found["lmbda"] + 2 * found["mu"] <= 0:
        raise MPETError(f"{quoted}: a negative lambda must stay above -2 mu / 3.")
    return found.get("mu"), found.get("lmbda")


def _is_triangular(count: int) -> bool:
    return isqrt(8 * count + 1) ** 2 == 8 * count + 1


def _exchange_table(values: NDArray, networks: int, stated: Any) -> NDArray:
    option, pairs = option_name("exchange"), networks * (networks - 1) // 2
    if len(values) in (1, pairs):
        table = np.zeros((networks, networks))
        table[np.triu_indices(networks, 1)] = values
        return table + table.T
    if len(values) != networks**2:
        raise refusal(
            option,
            stated,
            f"the problem has {networks} networks but {len(values)} values came; give 1, "
            f"the {pairs} above the table's diagonal, or all {networks**2}",
        )
    table = values.reshape(networks, networks)
    if table.diagonal().any():
        raise refusal(option, stated, "the table's diagonal must be zero")
    for i, j in np.argwhere(~np.isclose(table, table.T, rtol=_SYMMETRIC, atol=0)):
        entries = f"entry ({i}, {j}) is {table[i, j]:g} and ({j}, {i}) is {table[j, i]:g}"
        raise refusal(option, stated, f"the table must be symmetric, but {entries}")
    return (table + table.T) / 2
