"""Planning the work outside the steady state's sector, and refusing what cannot fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from symmetry.basis import two_sided
from symmetry.local import LocalSum, is_invariant
from symmetry.momenta import Momentum, momenta, reached_sector
from symmetry.sector import Sector

from ...errors import InputError, TooLargeError
from ...models.liouvillian import Liouvillian, local_superoperator
from ...models.observables import Derived, Gap, Susceptibility
from ...models.operators import SiteOperator
from ...models.symmetries import steady_sector
from ...variational.covering import Budget
from ...variational.finders import WORK_VECTORS
from ..costs import Costs
from ..grid import Grid
from ..options import Options
from ..plan import Plan, Resources, Workload, make_plan

_CAPACITIES = 320, 60
"""Vectors in a sector's recycled basis: as a rule, and where memory is short."""


@dataclass(frozen=True)
class GapPlan:
    """`capacity` is that of a recycled basis, or 0 if every point is solved afresh."""

    momenta: list[Momentum]
    plan: Plan
    capacity: int


@dataclass(frozen=True)
class Source:
    """The map ρ ↦ left × Aρ + right × ρA."""

    operator: SiteOperator
    left: complex
    right: complex

    def superoperator(self, units: bool = False) -> LocalSum:
        def make(matrix: sp.csr_array, dims: list[int], units: bool) -> sp.csr_array:
            return two_sided(self.left * matrix, self.right * matrix, dims, units)

        return local_superoperator(make, self.operator.total().items(), self.operator.dims, units)


@dataclass(frozen=True)
class Question:
    """Tr(Ox) for each O of `probes`, where (L + iω) x = Sρ, for each S of `sources`.

    Of a probe that `is_real`, only that part counts. Each value is held to `rtol` of itself, or
    else they make up one tensor.
    """

    sources: list[Source]
    probes: list[LocalSum]
    is_real: list[bool]
    is_spectrum: bool = False
    is_tensor: bool = False


@dataclass(frozen=True)
class ResponsePlan:
    """Where and how a question is answered."""

    question: Question
    omega: np.ndarray | None
    sector: Sector
    is_complex: bool
    plan: Plan


@dataclass(frozen=True)
class DerivedPlan:
    observables: Sequence[Derived] = ()
    gaps: GapPlan | None = None
    response: ResponsePlan | None = None

    def check_names(self, taken: Collection[str]) -> None:
        own = ["sector", "gap_residual"] if self.gaps else []
        own += ["spin_axis", "field_axis", "susceptibility_residual"] if self.response else []
        refuse_clashes(own, taken)


def refuse_clashes(own: Collection[str], taken: Collection[str]) -> None:
    for name in taken:
        if name in own:
            raise InputError(f"{name!r} clashes with another name in the result. Rename it.")


def plan_derived(
    observables: Sequence[Derived],
    liouvillian: Liouvillian,
    grid: Grid,
    steady: Sector,
    options: Options,
    resources: Resources,
) -> DerivedPlan:
    gaps = response = None
    if any(isinstance(kind, Gap) for kind in observables):
        gaps = plan_gaps(liouvillian, grid, options, resources, inverts=False)
    for kind in observables:
        if isinstance(kind, Susceptibility) and response is None:
            sources = [Source(operator, 1j, -1j) for operator in kind.fields]
            probes = [spin.total() for spin in kind.spins]
            question = Question(sources, probes, [True] * len(probes), is_tensor=True)
            response = plan_response(question, None, liouvillian, grid, steady, options, resources)
    return DerivedPlan(observables, gaps, response)


def all_momenta(liouvillian: Liouvillian, symmetry: object) -> list[Momentum]:
    symmetric = steady_sector(liouvillian, symmetry)

    def is_symmetry(permutation: np.ndarray) -> bool:
        # A huge group is found only in part, and that part may lack the translations.
        if isinstance(symmetry, str) and symmetry == "auto":
            keeps = partial(is_invariant, permutation=permutation, dims=liouvillian.dims)
            return all(map(keeps, liouvillian.terms))
        return bool((symmetric.group == permutation).all(axis=1).any())

    return momenta(symmetric, liouvillian.model._lattice, is_symmetry)


def plan_gaps(
    liouvillian: Liouvillian, grid: Grid, options: Options, resources: Resources, *, inverts: bool
) -> GapPlan:
    """Only a search that `inverts` the Liouvillian needs room for its factors."""
    found = all_momenta(liouvillian, options.symmetry)
    largest = max(found, key=lambda momentum: momentum.real_size)
    costs = _costs(largest.sector, liouvillian, largest.real_size // largest.sector.size)
    linear = options.linear if inverts else "ilu"
    fixed = replace(options, method="pointwise", order=None, linear=linear)
    distinct = len({momentum.origin for momentum in found})

    def plan(capacity: int) -> GapPlan:
        vectors = WORK_VECTORS + capacity * (len(liouvillian.terms) + 3)
        work = Workload(grid.count * distinct, 0, vectors, 300 + 150 * len(found))
        return GapPlan(found, make_plan(largest.sector, costs, work, fixed, resources), capacity)

    if options.method == "pointwise" or grid.count == 1:
        return plan(0)
    try:
        return plan(min(_CAPACITIES[0], 30 * grid.count))
    except TooLargeError:
        return plan(_CAPACITIES[1])


def plan_response(
    question: Question,
    omega: np.ndarray | None,
    liouvillian: Liouvillian,
    grid: Grid,
    steady: Sector,
    options: Options,
    resources: Resources,
) -> ResponsePlan:
    sources, probes = [source.superoperator() for source in question.sources], question.probes
    sector = reached_sector(steady, sources)
    is_complex = omega is not None or not sector.is_real or any(map(_is_complex, sources))
    count = grid.count * (1 if omega is None else omega.size)
    directions = len(liouvillian.terms) - 1 + (omega is not None)
    # The steady states stay in memory, as the sources are made from them.
    point_bytes = 200 + 48 * len(sources) * len(probes) + 8 * steady.size * grid.count // count
    work = Workload(count, directions, 2 * len(probes) + 100 * len(sources), point_bytes)
    method = "pointwise" if options.method == "pointwise" or count == 1 else "multipoint"
    costs = _costs(sector, liouvillian, 1 + is_complex)
    plan = make_plan(sector, costs, work, replace(options, method=method, order=None), resources)
    own, count = plan.budget, len(sources)
    budget = Budget(count * own.series, max(own.basis, 3 * count * own.series), own.kept)
    return ResponsePlan(question, omega, sector, is_complex, replace(plan, budget=budget))


def _is_complex(local: LocalSum) -> bool:
    return any(np.abs(m.data.imag).max() > 1e-14 * np.abs(m.data).max() for m in local.values())


def _costs(sector: Sector, liouvillian: Liouvillian, factor: int) -> Costs:
    """Those of the real block, which has `factor` unknowns for each of the sector's."""
    costs = Costs.of(sector, liouvillian.terms, liouvillian.weights)
    return replace(
        costs,
        unknowns=factor * costs.unknowns,
        nonzeros=factor * (1 if sector.is_real else 2) * costs.nonzeros,
        factor_entries=factor**2 * costs.factor_entries,
        factor_flops=factor**3 * costs.factor_flops,
    )
