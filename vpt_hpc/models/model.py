"""The master equation as the user describes it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

from ..errors import InputError, unknown_name
from .coefficients import Coefficient
from .observables import GAPS, OF_ANY_MODEL, Derived, Expectation, Observable
from .operators import SiteOperator, to_site_operator


@dataclass(frozen=True)
class Term:
    label: str
    coefficient: Coefficient
    operator: SiteOperator


class Model:
    """dρ/dt = −i[Σ c_k H_k, ρ] + Σ γ_k D[J_k]ρ, with D[J]ρ = JρJ† − {J†J, ρ}/2.

    Each term is an operator, or a pair (coefficient, operator). A coefficient is a number, a
    parameter's name, or a function whose arguments are named after parameters.

    >>> decay = [[0, 0], [1, 0]]
    >>> Model(hamiltonian=[("drive", [[0, 1], [1, 0]])], jumps=[("gamma", decay)]).parameters
    ('drive', 'gamma')

    `observables` names operators, so that sweeps and jobs can ask for them. `dims` lists the
    tensor factors of plain arrays; QuTiP objects bring their own.
    """

    def __init__(
        self,
        hamiltonian: Any = (),
        jumps: Any = (),
        *,
        observables: Mapping[str, Any] | None = None,
        dims: Sequence[int] | None = None,
    ) -> None:
        self._hamiltonian = _terms(hamiltonian, "Hamiltonian term")
        self._jumps = _terms(jumps, "Jump")
        terms = self._hamiltonian + self._jumps
        if not terms:
            raise InputError("The model is empty. Give it a Hamiltonian and jumps.")
        self._first = terms[0]
        self._site_dims, self._lattice = self._first.operator.dims, self._first.operator.lattice
        self._modes = _modes(terms, dims)
        for term in terms:
            self._check_fits(term.operator, term.label)
        for term in self._jumps:
            if term.operator.is_sum:
                raise InputError(
                    f"{term.label} is a sum of lattice operators. List separate channels as "
                    "separate jumps, and give a collective one as one two-site matrix."
                )
        self._named = dict(OF_ANY_MODEL)
        self._derived = dict(GAPS)
        if not isinstance(observables, Mapping | None):
            raise InputError("A model's observables must be a dictionary of names and operators.")
        named, derived = split_observables(self, observables or {})
        self._named |= named
        self._derived = {n: kind for n, kind in (GAPS | derived).items() if n not in named}

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that the coefficients use."""
        terms = self._hamiltonian + self._jumps
        return tuple(dict.fromkeys(name for term in terms for name in term.coefficient.parameters))

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site or mode."""
        return self._modes

    def __repr__(self) -> str:
        return f"Model(dims={self.dims}, parameters={self.parameters})"

    def _check_fits(self, operator: SiteOperator, label: str) -> None:
        if (operator.lattice is None) != (self._lattice is None):
            raise InputError(
                f"{label} and {self._first.label} mix a lattice operator with a plain matrix. "
                "Place every operator with the lattice's at, on_sites or on_bonds."
            )
        if operator.dims != self._site_dims or operator.modes not in (None, self._modes):
            raise InputError(
                f"{label} acts on dimensions {list(operator.modes or operator.dims)}, but the "
                f"model has {list(self._modes)}. Build all operators on the same space."
            )


def _terms(given: Any, kind: str) -> list[Term]:
    if not isinstance(given, list | tuple) or (isinstance(given, tuple) and _is_pair(given)):
        given = [] if given is None else [given]
    terms = []
    for index, term in enumerate(given):
        coefficient, operator = term if _is_pair(term) else (1, term)
        label = f"{kind} {index}" + (f" ({coefficient!r})" if isinstance(coefficient, str) else "")
        terms.append(
            Term(label, Coefficient(coefficient, label), to_site_operator(operator, label))
        )
    return terms


def _is_pair(term: Any) -> bool:
    """Tell (coefficient, operator) from a 2×2 matrix in nested lists, and from two terms."""
    if not isinstance(term, list | tuple) or len(term) != 2 or isinstance(term[0], list | tuple):
        return False
    is_operator = [
        bool(getattr(part, "shape", ())) or isinstance(part, SiteOperator | tuple) for part in term
    ]
    return not all(is_operator)


def _modes(terms: list[Term], dims: Sequence[int] | None) -> tuple[int, ...]:
    first = terms[0].operator
    if dims is None:
        known = (term.operator.modes for term in terms if term.operator.dims == first.dims)
        return next(filter(None, known), first.dims)
    is_valid = isinstance(dims, Iterable) and all(isinstance(d, Integral) and d > 0 for d in dims)
    if not is_valid or first.lattice is not None or prod(dims) != first.dims[0]:
        raise InputError(
            f"dims={dims} does not fit {terms[0].label}. Give whole numbers whose product is the "
            "size of the matrices, and leave dims out on a lattice."
        )
    return tuple(map(int, dims))


def select_observables(model: Model, wanted: Any) -> dict[str, Observable]:
    """Resolve a name, a list of names, or a dictionary of operators and names."""
    if wanted is None:
        return {name: kind for name, kind in model._named.items() if name != "entropy"}
    return {
        name: to_observable(model, value, f"Observable {name!r}")
        for name, value in _by_name(wanted).items()
    }


def split_observables(
    model: Model, wanted: Any
) -> tuple[dict[str, Observable], dict[str, Derived]]:
    """Like `select_observables`, but with those apart that take more than the steady state."""
    if wanted is None:
        return select_observables(model, None), {}
    kinds = {
        name: model._derived.get(value, value) if isinstance(value, str) else value
        for name, value in _by_name(wanted).items()
    }
    derived = {name: kind for name, kind in kinds.items() if isinstance(kind, Derived)}
    return select_observables(model, {n: k for n, k in kinds.items() if n not in derived}), derived


def _by_name(wanted: Any) -> Mapping[str, Any]:
    if isinstance(wanted, Mapping):
        return wanted
    names = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not all(isinstance(name, str) for name in names):
        raise InputError('Observables need names. Pass a dictionary, such as {"n": operator}.')
    return {name: name for name in names}


def to_observable(model: Model, value: Any, label: str) -> Observable:
    if isinstance(value, str):
        if value in model._derived:
            raise InputError(f"{value!r} takes more than a steady state. Only sweep computes it.")
        if value not in model._named:
            raise unknown_name("observable", value, [*model._named, *model._derived])
        return model._named[value]
    if isinstance(value, Observable):
        return value
    operator = to_site_operator(value, label)
    model._check_fits(operator, label)
    return Expectation(operator)
