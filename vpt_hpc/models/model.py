"""The master equation as the user describes it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from symmetry.constraints import count_at_most
from symmetry.local import conserves_parity

from ..errors import Error, InputError
from .coefficients import Coefficient
from .observables import (
    OF_ANY_MODEL,
    Derived,
    Expectation,
    Observable,
    is_default,
    leaves_of,
    parameters_of,
)
from .operators import SiteOperator, to_site_operator
from .selection import Selection
from .superoperators import to_superoperator

_MAX_SIDE_FOR_PURITY = 1 << 25


@dataclass(frozen=True)
class Term:
    """An operator of the Hamiltonian, or a jump, with its coefficient."""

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

    `observables` names operators, functions and lists, so that sweeps and jobs can ask for them.
    `dims` lists the tensor factors of plain arrays; QuTiP objects bring their own.
    `superoperators` are further terms of dρ/dt, with real coefficients. Each must keep the trace
    and Hermiticity, and need not be completely positive. `harmonics` maps each n to terms V, and
    adds V exp(−inωt) and its adjoint to the Hamiltonian. The `frequency` ω is a coefficient.
    """

    def __init__(
        self,
        hamiltonian: Any = (),
        jumps: Any = (),
        *,
        observables: Mapping[str, Any] | None = None,
        dims: Sequence[int] | None = None,
        superoperators: Any = (),
        frequency: Any = None,
        harmonics: Mapping[int, Any] | None = None,
    ) -> None:
        self._hamiltonian = _terms(hamiltonian, "Hamiltonian term")
        self._jumps = _terms(jumps, "Jump")
        self._superoperators = _terms(superoperators, "Superoperator", to_superoperator)
        self._drives = _drives(harmonics, frequency)
        self._frequency = None if frequency is None else Coefficient(frequency, "The frequency")
        drives = [term for own in self._drives.values() for term in own]
        self._terms = terms = self._hamiltonian + self._jumps + self._superoperators + drives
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
                    "separate jumps, or make the whole sum one channel with .collective()."
                )
        self._fermions, self._max_excitations = self._first.operator.statistics
        for term in self._hamiltonian + drives:
            _check_hamiltonian(term)
        self._side = count_at_most(self._site_dims, self._max_excitations)
        self._factors = self._modes if self._max_excitations is None else (self._side,)
        self._space = next(filter(None, (term.operator.space for term in terms)), None)
        coefficients = filter(None, [*(term.coefficient for term in terms), self._frequency])
        names = (name for coefficient in coefficients for name in coefficient.parameters)
        self._coefficient_parameters = tuple(dict.fromkeys(names))
        self._named = dict(OF_ANY_MODEL)
        if not isinstance(observables, Mapping | None):
            raise InputError("A model's observables must be a dictionary of names and operators.")
        self._named |= self._selection(observables or {}).resolve()

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that the coefficients use, and then those that only its observables do."""
        own = parameters_of(self._named.values())
        return tuple(dict.fromkeys(self._coefficient_parameters + own))

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site or mode."""
        return self._modes

    def __repr__(self) -> str:
        return f"Model(dims={self.dims}, parameters={self.parameters})"

    def _selection(self, wanted: Mapping[str, Any]) -> Selection:
        return Selection(wanted, self._named, self._coefficient_parameters, self._expectation)

    def _expectation(self, value: Any, label: str) -> Expectation:
        operator = to_site_operator(value, label)
        self._check_fits(operator, label)
        operator.require_operator(label)
        return Expectation(operator)

    def _check_fits(self, operator: SiteOperator, label: str) -> None:
        if (operator.lattice is None) != (self._lattice is None):
            raise InputError(
                f"{label} and {self._first.label} mix a lattice operator with a plain matrix. "
                "Place every operator with the lattice's at, on_sites or on_bonds."
            )
        if operator.statistics != self._first.operator.statistics:
            raise InputError(
                f"{label} and {self._first.label} are on lattices that differ in fermions or "
                "max_excitations. Build all operators on the same one."
            )
        if operator.dims != self._site_dims or operator.modes not in (None, self._modes):
            raise InputError(
                f"{label} acts on dimensions {list(operator.modes or operator.dims)}, but the "
                f"model has {list(self._modes)}. Build all operators on the same space."
            )


def _check_hamiltonian(term: Term) -> None:
    operator = term.operator
    operator.require_operator(term.label)
    filled = [np.arange(2)] * len(operator.dims)
    if operator.statistics[0] and not conserves_parity(operator.total(), filled):
        raise InputError(
            f"{term.label} has an odd number of fermion operators, which no Hamiltonian can. "
            "Describe the gain or loss of one fermion as a jump."
        )


def _terms(
    given: Any, kind: str, convert: Callable[[Any, str], SiteOperator] = to_site_operator
) -> list[Term]:
    if not isinstance(given, list | tuple) or (isinstance(given, tuple) and _is_pair(given)):
        given = [] if given is None else [given]
    terms = []
    for index, term in enumerate(given):
        coefficient, operator = term if _is_pair(term) else (1, term)
        label = f"{kind} {index}" + (f" ({coefficient!r})" if isinstance(coefficient, str) else "")
        own = Coefficient(coefficient, label), convert(operator, label)
        terms.append(Term(label, *own))
    return terms


def _drives(harmonics: Any, frequency: Any) -> dict[int, list[Term]]:
    if harmonics is None and frequency is None:
        return {}
    is_valid = isinstance(harmonics, Mapping) and harmonics and frequency is not None
    if not is_valid or not all(isinstance(n, Integral) and int(n) > 0 for n in harmonics):
        raise InputError(
            'A periodic drive needs both frequency="omega" and harmonics={1: [("F", V)]}, whose '
            "keys are whole numbers from 1. The adjoint of each term is added for you."
        )
    return {int(n): _terms(own, f"Harmonic {n}, term") for n, own in harmonics.items()}


def _is_pair(term: Any) -> bool:
    """Tell (coefficient, operator) from a 2×2 matrix in nested lists, and from two terms."""
    if not isinstance(term, list | tuple) or len(term) != 2 or isinstance(term[0], list | tuple):
        return False
    is_operator = (getattr(p, "shape", ()) or isinstance(p, SiteOperator | tuple) for p in term)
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


def select_observables(model: Model, wanted: Any, derived: bool = False) -> dict[str, Observable]:
    """Resolve a name, a list of names, or a dictionary. Only a sweep allows `derived` ones."""
    if wanted is None:
        own = {name: kind for name, kind in model._named.items() if is_default(kind)}
        # That of many emitters rests on tiny populations, and takes a second solve.
        is_dear = model._side > _MAX_SIDE_FOR_PURITY
        return {n: k for n, k in own.items() if not (is_dear and k is OF_ANY_MODEL["purity"])}
    if not isinstance(wanted, Mapping):
        names = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        if not all(isinstance(name, str) for name in names):
            raise InputError('Observables need names. Pass a dictionary, such as {"n": operator}.')
        wanted = {name: name for name in names}
    selected = model._selection(wanted).resolve()
    for name, kind in () if derived else selected.items():
        _refuse_derived(kind, repr(name))
    return selected


def to_observable(model: Model, value: Any, label: str) -> Observable:
    kind = model._selection({}).convert(value, label)
    _refuse_derived(kind, repr(value) if isinstance(value, str) else label)
    return kind


def to_operator(model: Model, value: Any, label: str) -> Expectation:
    return as_operator(to_observable(model, value, label), label)


def as_operator(kind: Observable, label: str) -> Expectation:
    if not isinstance(kind, Expectation) or kind.factor or kind.offset:
        raise InputError(f"{label} is not the expectation value of an operator. Give an operator.")
    return kind


def _refuse_derived(kind: Observable, label: str) -> None:
    if any(isinstance(leaf, Derived) for leaf in leaves_of([kind])):
        raise InputError(f"{label} takes more than a steady state. Only sweep computes it.")


def require_constant(model: Model) -> None:
    if model._drives:
        raise InputError(
            "This model has a periodic drive, to which only sweep applies. For anything else, "
            "move to a frame in which the drive is constant."
        )


def require_periodic(model: Model) -> None:
    if not model._drives:
        raise InputError("harmonic needs a model with a frequency and harmonics.")


def needed_parameters(model: Model, observables: Iterable[Observable] = ()) -> tuple[str, ...]:
    """Those that must have a value for some observables to be measured."""
    return tuple(dict.fromkeys(model._coefficient_parameters + parameters_of(observables)))


def to_qobj(model: Model, matrix: Any, sites: Sequence[int] | None = None) -> Any:
    """A matrix on the whole system, or on some sites, with its tensor structure."""
    try:
        import qutip
    except ImportError as error:
        raise Error("to_qutip needs QuTiP. Install it, or use density_matrix().") from error
    if sites is None and model._max_excitations is not None:
        restricted = qutip.enr_identity(list(model.dims), model._max_excitations)
        return qutip.Qobj(matrix, dims=getattr(restricted, "_dims", restricted.dims))
    kept = list(model.dims) if sites is None else [model.dims[site] for site in sites]
    return qutip.Qobj(matrix, dims=model._space or [kept, kept])
