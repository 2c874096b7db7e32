"""The no-jump preconditioner (Beugnot et al., arXiv:2608.30860), and the solver that uses it.

M is the Liouvillian less a small shift σ, without the jumps but for those from the first colour
to the second. So M⁻¹ is one Gauss–Seidel sweep of Sylvester equations, and where its factors are
fresh, LM⁻¹ = 1 + (σ + the other jumps)M⁻¹ needs no product with the Hamiltonian.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...parallel import Team
from .. import engine
from ..iterative import IterativeSolver
from ..operator import Iteration, Preconditioner
from .operator import BlockOperator, add_multiple
from .sandwich import dense
from .sylvester import Cores, Form, transformed, unpacked
from .terms import multiply

_SHIFT = 0.1
"""Times the slowest jump's rate. A dark state would leave M singular without it."""
_RATE_RANGE = 1e-6
SINGLE_SIDE = 64
"""Smaller blocks gain nothing from single precision."""
_SINGLE_STIFFNESS = 3000
"""Its rounding errors grow as the Liouvillian over the slowest rate."""
_SINGLE_GAIN = 1e-6
"""No run of GMRES in single precision is asked to lower the residual by more."""
_REACH = 0.5
LEAST_RESTART, _LONGEST_RESTART = 20, 300
KEPT_BYTES = 1 << 27


@dataclass(frozen=True)
class _Strategy:
    description: str
    is_double: bool = False
    is_careful: bool = False


_ESCALATION = [
    _Strategy("eigenvectors"),
    _Strategy("double precision", is_double=True),
    _Strategy("Schur forms", is_double=True, is_careful=True),
]


class NoJump(Preconditioner):
    """The factors of the generators at some `weights`, in numbers of one `kind`. Collective."""

    def __init__(
        self, operator: BlockOperator, weights: np.ndarray, kind: type, is_careful: bool
    ) -> None:
        self._operator, self._layout, self.kind = operator, operator.layout, kind
        self.weights, self.rate = weights, slowest_rate(operator, weights)
        self._forms: dict[int, list[Form]] = {}
        layout, own = self._layout, operator.parts(weights, False)[1]
        # The ranks that share a block must have the very same factors, so one makes them.
        makers = {b: ranks[b % len(ranks)] for b, ranks in layout.members.items()}
        for block in (b for b, rank in makers.items() if rank == layout.team.rank):
            sides = map(dense, operator.terms.generator(block, own))
            complex_kind = np.result_type(kind, np.complex64)
            self._forms[block] = [Form.of(g.astype(complex_kind), is_careful) for g in sides]
        for block, maker in makers.items():
            self._forms[block] = _shared(
                layout.team, maker, layout.members[block], self._forms.get(block)
            )
        self._whole = [layout.fetcher(own, set(layout.panels)) for own in operator.terms.colours]
        self._is_transposed, self._cores = False, dict[int, Cores]()
        self._move_to(weights, False)

    def _move_to(self, weights: np.ndarray, transpose: bool) -> None:
        self._terms, own, shift = self._operator.parts(weights, transpose)
        self._products = self._terms.products(own - self.weights[: len(own)], own)
        if transpose != self._is_transposed:
            self._is_transposed, self._cores = transpose, {}
            for forms in self._forms.values():
                forms[:] = [form.adjoint() for form in forms]
        if not self._cores or shift != self._shift:
            self._shift, whole = shift, shift - _SHIFT * self.rate
            self._cores = {b: Cores(f[0], f[-1], whole) for b, f in self._forms.items()}

    def _sweep(self, work: np.ndarray, is_multiplied: bool) -> np.ndarray:
        """M⁻¹ on a work vector, and then the operator if it `is_multiplied`."""
        layout, kind, parts = self._layout, self.kind, self._layout.blocks.parts
        sums, scratch = self._terms.workspace(kind)
        found, given = np.empty(layout.size), work.astype(kind)
        for colour, (whole, rounds) in enumerate(zip(self._whole, self._terms.rounds, strict=True)):
            panels = {block: layout.panel(block, given) for block in whole.held}
            for block in whole.held if colour else ():
                panels[block] -= sums[block].block
            for is_back in (False, True):
                for block, entries in whole(panels, kind).items():
                    forms, rows, matrix = (
                        self._forms[block],
                        layout.panels[block],
                        unpacked(entries),
                    )
                    sides = [form.basis if is_back else form.inverse for form in forms]
                    matrix = self._cores[block].solve(matrix) if is_back else matrix
                    panels[block] = transformed(
                        sides[0][rows.start : rows.stop], matrix, sides[-1], parts
                    )
            for block, panel in panels.items():
                layout.panel(block, found)[:] = panel
            for fetch in rounds if is_multiplied or colour + 1 < len(self._whole) else ():
                multiply(fetch(panels, kind), self._products, sums, scratch)
        if not is_multiplied:
            return found
        for block, own in sums.items():
            layout.panel(block, given)[:] += own.block
        image = given.astype(float, copy=False)
        add_multiple(image, _SHIFT * self.rate, found)
        self._operator.bordered(found, image, self._is_transposed)
        return image

    def apply(self, vector: np.ndarray) -> np.ndarray:
        if self._is_transposed:
            self._move_to(self.weights, False)
        return self._layout.from_work(self._sweep(self._layout.to_work(vector), False))

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        self._move_to(weights, transpose)
        layout, norm = self._layout, float(self._layout.team.norms(right_side))
        target = max(settings.target / norm, _SINGLE_GAIN * (self.kind is not float))
        product, work = partial(self._sweep, is_multiplied=True), layout.to_work(right_side / norm)
        found, iterations, failure = engine().gmres(
            layout.team, product, work, replace(settings, target=target)
        )
        return norm * layout.from_work(self._sweep(found, False)), iterations, failure

    def close(self) -> None:
        self._forms, self._cores = {}, {}


def _shared(team: Team, maker: int, members: list[int], forms: list[Form] | None) -> list[Form]:
    """The maker's forms, on each member. Arrays go apart, as a pickled message ends at 2 GiB."""
    if forms is not None:
        arrays = [np.ascontiguousarray(a) for form in forms for a in vars(form).values()]
        for rank in (rank for rank in members if rank != maker):
            team.comm.send([(array.shape, array.dtype) for array in arrays], rank)
            for array in arrays:
                team.comm.Send(array, rank)
        return forms
    arrays = [np.empty(*kind) for kind in team.comm.recv(source=maker)]
    for array in arrays:
        team.comm.Recv(array, maker)
    return [Form(*arrays[start : start + 3]) for start in range(0, len(arrays), 3)]


def slowest_rate(operator: BlockOperator, weights: np.ndarray) -> float:
    _, own, shift = operator.parts(weights, False)
    rates = np.append(own @ operator.terms.rates, -shift.real)
    fastest = max(rates.max(), 1e-12)
    return float(rates[rates > _RATE_RANGE * fastest].min(initial=fastest))


class NoJumpSolver(IterativeSolver):
    """GMRES with factors that are kept while they pay. `spare_vectors` is the memory for it."""

    operator: BlockOperator

    def __init__(
        self,
        operator: BlockOperator,
        heartbeat: Callable[[], None] = lambda: None,
        spare_vectors: int = _LONGEST_RESTART,
    ) -> None:
        capacity = max(1, min(KEPT_BYTES // (48 * operator.size), 32))
        strategies = _ESCALATION[2 * operator.is_scaled :]
        super().__init__(operator, heartbeat, strategies, capacity)
        self._restart = int(np.clip(LEAST_RESTART + spare_vectors, LEAST_RESTART, _LONGEST_RESTART))

    def _remoteness(self, factors: NoJump) -> float:
        change = self.weights - factors.weights
        change[len(self.operator.terms.rates) :] = 0
        return self.operator.row_norm(change) / (_REACH * factors.rate)

    def _factorise(self) -> NoJump:
        operator, strategy = self.operator, self._strategies[self._level]
        own = self.weights.copy()
        stiffness = operator.row_norm(own) / slowest_rate(operator, own)
        is_large = max(map(max, operator.layout.blocks.shapes)) >= SINGLE_SIDE
        is_single = is_large and stiffness < _SINGLE_STIFFNESS and not strategy.is_double
        self.counts["factorisations"] += 1
        return NoJump(operator, own, np.float32 if is_single else float, strategy.is_careful)

    def _restart_length(self) -> int | None:
        return self._restart
