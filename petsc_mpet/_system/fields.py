"""Which row is which unknown."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._model import MAX_NETWORKS
from .._petsc import any_rank
from .._report import MPETError


@dataclass(frozen=True)
class Fields:
    """This rank's rows of each unknown. A row is −1 where a restricted space omits a node."""

    networks: NDArray
    """A row for each node and network."""
    displacement: NDArray | None
    """A row for each node and component; one column if the element has no such nodes."""
    total_pressure: NDArray | None
    """A row for each node."""
    separate_nodes: bool
    """Whether there is a total pressure in another space than the networks'."""
    description: str
    dimension: int
    fluxes: list[NDArray] = field(default_factory=list)
    multipliers: NDArray | None = None
    """Real unknowns, which constrain whole fields."""
    local: dict[str, NDArray] = field(default_factory=dict)
    """By name, the fields that a mass matrix defines, with a row for each node and component."""
    names: dict[str, str] = field(default_factory=dict)
    """What the user knows "network 0" or "flux 0" as, if not as that."""

    def __post_init__(self) -> None:
        if self.network_count > MAX_NETWORKS:
            raise MPETError(
                f"The problem has {self.network_count} networks; at most {MAX_NETWORKS} are served."
            )

    @property
    def network_count(self) -> int:
        return self.networks.shape[1]

    def by_name(self) -> dict[str, NDArray]:
        """Return each field's rows, the solid's first."""
        named = {"the displacement": self.displacement, "the total pressure": self.total_pressure}
        named |= {f"network {j}": rows for j, rows in enumerate(self.networks.T)}
        named |= {f"flux {j}": rows for j, rows in enumerate(self.fluxes)}
        named |= self.local
        named |= {"the multipliers": self.multipliers}
        present = {name: rows for name, rows in named.items() if rows is not None}
        return {self.names.get(name, name): rows[rows >= 0] for name, rows in present.items()}

    def labels(self) -> NDArray:
        """Return each row's position in `by_name`."""
        members = self.by_name().values()
        labels = np.empty(sum(map(len, members)), dtype=int)
        for label, rows in enumerate(members):
            labels[rows] = label
        return labels

    def solid(self) -> NDArray:
        """Return which rows are the displacement's."""
        return (self.labels() == 0) & (self.displacement is not None)

    def renumbered(self, kept: NDArray, **changes: Any) -> "Fields":
        """Return the fields of a matrix that has only the `kept` rows."""
        position = np.append(np.cumsum(kept) - 1, -1)
        moved: dict[str, Any] = {"fluxes": [position[rows] for rows in self.fluxes]}
        moved["local"] = {name: position[rows] for name, rows in self.local.items()}
        for name in "networks", "displacement", "total_pressure":
            moved[name] = None if getattr(self, name) is None else position[getattr(self, name)]
        return replace(self, **moved | changes)


def local_rows(
    comm: MPI.Intracomm, fields: list[NDArray], owned: NDArray
) -> tuple[list[NDArray], NDArray | None]:
    """Return local rows for global ones, and a front end's `sources` if any are another rank's."""
    sources = np.concatenate([rows.ravel() for rows in fields])
    if not any_rank(comm, ~np.isin(sources, owned)):
        return [np.searchsorted(owned, rows) for rows in fields], None
    starts = np.cumsum([0, *(rows.size for rows in fields)])
    return [
        k + np.arange(x.size).reshape(x.shape) for k, x in zip(starts[:-1], fields, strict=True)
    ], sources
