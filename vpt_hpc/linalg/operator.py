"""What an engine provides. Vectors are NumPy arrays of this rank's rows, one vector a column."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.linalg

from ..parallel import Team


class Operator(ABC):
    """A(w) = Σ_k w_k T_k + B, with its rows spread over a team. Every method is collective.

    The border B, if there is one, makes a Liouvillian invertible. An operator must be closed,
    which also frees its preconditioners.
    """

    is_scaled = False
    """Scaled rows and columns leave it far from normal, so it needs a careful preconditioner."""

    def __init__(self, team: Team, size: int, term_count: int) -> None:
        self.team, self.size, self.rows, self.term_count = team, size, team.share(size), term_count

    @abstractmethod
    def apply_term(self, index: int, block: np.ndarray, transpose: bool = False) -> np.ndarray: ...

    @abstractmethod
    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        """A(w) @ block."""

    def repeated(self, weights: np.ndarray) -> "Action":
        """The product without the border, for very many vectors. It serves until the next."""
        return partial(self.apply, weights, border=False)

    @cached_property
    @abstractmethod
    def metric(self) -> np.ndarray:
        """G such that wᵀGw is the mean squared norm of a row of Σ w_k T_k. Collective at first."""

    def row_norm(self, weights: np.ndarray) -> float:
        """The root mean square of the norms of the rows of Σ w_k T_k."""
        return float(np.sqrt(abs(weights @ self.metric @ weights)))

    def noise(self) -> np.ndarray:
        """A random unit vector: the same on every call and in every run on as many ranks."""
        vector = np.random.default_rng(self.rows.start).standard_normal(len(self.rows))
        return vector / self.team.norms(vector)

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.team.confer(error)
        self.close()


def gathered_qr(team: Team, size: int, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one rank, one column or few rows."""
    if block.shape[1] == 1 and (norm := team.norms(block)) > 0:
        return block / norm, norm[None]
    q, r = scipy.linalg.qr(team.concatenate(block), mode="economic", check_finite=False)
    return q[(rows := team.share(size)).start : rows.stop], r


@dataclass(frozen=True)
class Iteration:
    """Settings of a Krylov solve. `restart` is that of GMRES, or None for BiCGStab."""

    target: float
    limit: int
    restart: int | None
    heartbeat: Callable[[], None]


class Preconditioner(ABC):
    """Factors M of an operator at some `weights`, which serve solves at others too."""

    weights: np.ndarray
    shift: float
    """M approximates A less this."""

    @abstractmethod
    def apply(self, vector: np.ndarray) -> np.ndarray:
        """M⁻¹ @ vector."""

    @abstractmethod
    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        """A Krylov solve with A(w) from zero: the vector, the iterations, and any failure."""

    @abstractmethod
    def close(self) -> None: ...


Action = Callable[[np.ndarray], np.ndarray]
"""A real linear map on this rank's rows of a vector. Collective."""


@dataclass(frozen=True)
class Search:
    """Settings of an eigensolver: a relative `tolerance`, and `width` Krylov vectors at a time."""

    width: int
    tolerance: float
    restarts: int


@dataclass(frozen=True)
class Engine:
    """A library that solves. `world` is the communicator of all ranks, or None.

    `operator` makes a `SparseOperator`, and `gmres` solves with a product and a preconditioner.
    `has_options` tells whether the user has set any whose name has some text in it.
    `dominant(operator, action, start, search)` gives complex eigenvectors for the largest
    |eigenvalues|, and the reason if none converged. `largest_index` also bounds a rank's non-zeros.
    """

    name: str
    operator: Callable[..., Any]
    qr: Callable[[Team, int, np.ndarray], tuple[np.ndarray, np.ndarray]]
    gmres: Callable[
        [Team, Action, Action, np.ndarray, Iteration], tuple[np.ndarray, int, str | None]
    ]
    dominant: Callable[[Any, Action, np.ndarray, Search], tuple[np.ndarray, str | None]]
    world: Any
    has_lu: bool
    has_options: Callable[[str], bool]
    largest_index: int
    scalar_bytes: int
    versions: dict[str, str]
