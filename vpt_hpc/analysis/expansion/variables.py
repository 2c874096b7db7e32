"""The variables ε of a series, in which the Liouvillian is exactly L₀ + Σ ε_k L_k."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.coefficients import Values
from ...models.model import Model, Term

_ROUNDING = 1e-11
_SPARE_SAMPLES = 4


class Variables:
    """A series' variables: the varied parameters' steps, if every coefficient is linear in them.

    Otherwise the steps of the coefficients themselves: those real and imaginary parts that are
    independent over the `samples`, which are valid points around the centre and start with it.
    """

    def __init__(self, model: Model, centre: Mapping[str, float], vary: Sequence[str]) -> None:
        self.centre, self.vary = dict(centre), tuple(vary)
        self._jumps = model._jumps
        self._terms = [
            term for term in model._terms if set(term.coefficient.parameters) & set(vary)
        ]
        self._origin = self._parts(_values([centre]), 1)[0]
        self.non_linear = [term.label for term in self._terms if not self._is_linear(term)]
        self.samples = self._samples(len(self._origin) if self.non_linear else len(vary))
        self.names = self.vary
        if self.non_linear:
            changes = self._parts(_values(self.samples), len(self.samples)) - self._origin
            self._chosen = _independent(changes, np.abs(changes).max(axis=0) + abs(self._origin))
            self._mixing = linear_fit(changes[:, self._chosen], changes)
            self._spread = np.abs(changes).max(axis=0)
            labels = [f"{part}{term.label}" for term in self._terms for part in ("", "Im ")]
            self.names = tuple(labels[column] for column in self._chosen)

    def steps(self, values: Values, count: int) -> np.ndarray:
        """ε, one row a point."""
        if not self.non_linear:
            return np.column_stack([values[name] - self.centre[name] for name in self.vary])
        changes = self._parts(values, count) - self._origin
        steps = changes[:, self._chosen]
        sizes = np.abs(changes) + np.abs(self._origin) + self._spread
        sizes = np.repeat(sizes[:, ::2] + sizes[:, 1::2], 2, axis=1)
        for column in np.nonzero(np.abs(changes - steps @ self._mixing) > _ROUNDING * sizes)[1]:
            raise InputError(
                f"{self._terms[column // 2].label} changes at these points in a way that it does "
                "not near the point of the expansion. Expand there too, or use sweep."
            )
        return steps

    def sample_steps(self) -> np.ndarray:
        return self.steps(_values(self.samples), len(self.samples))

    def _parts(self, values: Values, count: int) -> np.ndarray:
        """The real and the imaginary part of each coefficient that varies, one row a point."""
        return np.column_stack([t.coefficient.at(values, count) for t in self._terms]).view(float)

    def _is_linear(self, term: Term) -> bool:
        """Sampling cannot tell sin x from x near 0, so this watches what the function does."""
        function = term.coefficient._source
        if not callable(function):
            return True
        names = term.coefficient.parameters
        arguments = {n: _Linear() if n in self.vary else self.centre[n] for n in names}
        try:
            return isinstance(function(**arguments), _Linear)
        except Exception:
            return False

    def _samples(self, directions: int) -> list[dict[str, float]]:
        random, samples = np.random.default_rng(0), [self.centre]
        reaches = {name: self._reach(name) for name in self.vary}
        for _ in range(directions + _SPARE_SAMPLES):
            sample = self.centre
            for name, reach in reaches.items():
                step = reach * random.uniform(0.1, 0.9) * random.choice([-1, 1])
                tries = (sample | {name: sample[name] + step / (-2) ** n} for n in range(60))
                if (valid := next(filter(self._is_valid, tries), None)) is None:
                    raise InputError(
                        f"The model is not valid on either side of {name} = {sample[name]:g}. "
                        "Expand around another point, or leave it out of vary."
                    )
                sample = valid
            samples.append(sample)
        # A Liouvillian's unit is the median damping of its points, which should be the centre's.
        return samples + [self.centre] * len(samples)

    def _reach(self, name: str) -> float:
        """A step of the parameter that is not lost in the rounding of the coefficients."""
        typical = 0 if self.non_linear else max(map(abs, self.centre.values()))
        reach = abs(self.centre[name]) or typical or 1.0
        for _ in range(12):
            moved = self.centre | {name: self.centre[name] + reach}
            if not self._is_valid(moved):
                break
            changes = np.abs(self._parts(_values([moved]), 1)[0] - self._origin)
            if changes.any() and np.all((changes == 0) | (changes > 1e-2 * np.abs(self._origin))):
                break
            reach *= 30
        return reach

    def _is_valid(self, point: Mapping[str, float]) -> bool:
        try:
            with np.errstate(all="ignore"):
                self._parts(_values([point]), 1)
                rates = [term.coefficient.at(_values([point]), 1)[0] for term in self._jumps]
        except InputError:
            return False
        return all(rate.real >= 0 and not rate.imag for rate in rates)


class _Linear:
    """Stands for a parameter in a coefficient's function, and survives only linear operations."""

    def _scaled(self, other: Any) -> Any:
        return self if isinstance(other, Number) else NotImplemented

    def _added(self, other: Any) -> Any:
        return self if isinstance(other, Number | _Linear) else NotImplemented

    def _kept(self) -> "_Linear":
        return self

    def _refused(self, *other: Any) -> bool:
        raise TypeError("a branch on the parameter is not linear")

    __add__ = __radd__ = __sub__ = __rsub__ = _added
    __mul__ = __rmul__ = __truediv__ = _scaled
    __neg__ = __pos__ = conjugate = _kept
    __bool__ = __eq__ = __ne__ = _refused


def linear_fit(steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """S with changes = steps @ S, whatever the units of each column."""
    sizes = np.linalg.norm(steps, axis=0)
    return np.linalg.lstsq(steps / sizes, changes, rcond=None)[0] / sizes[:, None]


def _independent(changes: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The columns that are no combination of earlier ones."""
    sizes = np.repeat(sizes[::2] + sizes[1::2], 2)
    scaled = changes / np.where(sizes > 0, sizes, 1)
    chosen: list[int] = []
    for column in range(scaled.shape[1]):
        if np.linalg.matrix_rank(scaled[:, [*chosen, column]], 1e-13) > len(chosen):
            chosen.append(column)
    return chosen


def _values(points: Sequence[Mapping[str, float]]) -> Values:
    return {name: np.array([point[name] for point in points]) for name in points[0]}
