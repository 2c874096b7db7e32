"""The no-jump preconditioner (Beugnot et al., arXiv:2608.30860), and the solver that uses it.

M is the Liouvillian less a small shift σ, without the jumps but for those from the first colour
to the second. So M⁻¹ is one Gauss–Seidel sweep of Sylvester equations. It may be in single
precision, as GMRES multiplies with the true L.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...parallel import Team
from .. import engine
from ..iterative import CYCLE, IterativeSolver
from ..operator import Iteration, Preconditioner
from .linearised import Linearised
from .operator import BlockOperator
from .sandwich import dense
from .sylvester import Cores, Form, transformed, unpacked
from .terms import multiply

_SHIFT = 0.05
"""Times the slowest jump's rate. A dark state would leave M singular without it."""
_RATE_RANGE = 1e-6
_SINGLE_SIDE = 64
"""Smaller blocks gain nothing from single precision."""
_SINGLE_STIFFNESS = 2e5
"""Its rounding errors grow as the Liouvillian over the slowest rate."""
_SINGLE_PRODUCT = 2e-6
"""What a product in single precision leaves of the residual, for each unit of that ratio."""
_STIFF = 2000
"""A state then tends to need a smaller residual, which is cheap only within the same run."""
_REACH = 0.5
_KRYLOV_BYTES, _RESTARTS = 1500 << 20, (16, 300)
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
        self._operator, self._layout = operator, operator.layout
        self.kind: Any = kind
        self.weights, self.rate = weights, slowest_rate(operator, weights)
        self.shift = _SHIFT * self.rate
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
        self._whole = operator.terms.whole
        self._is_transposed, self._cores = False, dict[int, Cores]()
        self._multiple: complex = 0
        self._move_to(weights, False)

    def _move_to(self, weights: np.ndarray, transpose: bool) -> None:
        self._terms, own, shift = self._operator.parts(weights, transpose)
        self._products = self._terms.products(own, self._layout.blocks.colours)
        if transpose != self._is_transposed:
            self._is_transposed, self._cores = transpose, {}
            for forms in self._forms.values():
                forms[:] = [form.adjoint() for form in forms]
        if not self._cores or shift != self._multiple:
            self._multiple, whole = shift, shift - self.shift
            self._cores = {b: Cores(f[0], f[-1], whole) for b, f in self._forms.items()}

    def _sweep(self, work: np.ndarray) -> np.ndarray:
        """M⁻¹ on a work vector."""
        layout, kind, found = self._layout, self.kind, np.empty(len(work), self.kind)
        sums = self._terms.sums(kind)
        for colour, whole in enumerate(self._whole):
            panels = {block: layout.panel(block, work).astype(kind) for block in whole.held}
            for block in whole.held if colour else ():
                panels[block] -= sums[block]
            for is_back in (False, True):
                for block, entries in whole(panels, kind).items():
                    panels[block] = self._half(block, unpacked(entries), is_back)
            for block, panel in panels.items():
                layout.panel(block, found)[:] = panel
            for fetch in self._terms.rounds[colour] if colour + 1 < len(self._whole) else ():
                multiply(fetch(panels, kind), self._products, sums)
        return found

    def _half(self, block: int, matrix: np.ndarray, is_back: bool) -> np.ndarray:
        """This rank's panel in the bases of the forms, or of the solution there, taken back."""
        sides = [form.basis if is_back else form.inverse for form in self._forms[block]]
        matrix = self._cores[block].solve(matrix) if is_back else matrix
        rows, parts = self._layout.panels[block], self._layout.blocks.parts
        return transformed(sides[0][rows.start : rows.stop], matrix, sides[-1], parts)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        if self._is_transposed:
            self._move_to(self.weights, False)
        return self._layout.from_work(self._sweep(self._layout.to_work(vector)).astype(float))

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        self._move_to(weights, transpose)
        layout, operator = self._layout, self._operator
        gain = settings.target / float(layout.team.norms(right_side))
        stiffness = 1 + operator.row_norm(weights) / self.rate
        is_rough = gain > _SINGLE_PRODUCT * stiffness
        if stiffness > _STIFF and 1e-12 < gain < 1e-6:
            settings = replace(settings, target=settings.target / 10)
        product = partial(operator.on_work, weights, transpose, self.kind if is_rough else float)
        inverse = Linearised(layout.team, self._sweep, layout.size, (settings.restart or 0) + 1)
        system = product, inverse, layout.to_work(right_side)
        found, iterations, failure = engine().gmres(layout.team, *system, settings)
        return layout.from_work(found), iterations, failure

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


def first_restart(size: int) -> int:
    """Each iteration keeps a vector and its image, so a large system starts with few of them."""
    return int(np.clip(_KRYLOV_BYTES // (12 * size), *_RESTARTS))


class NoJumpSolver(IterativeSolver):
    """GMRES with factors that are kept while they pay. `spare_vectors` is the memory for it."""

    operator: BlockOperator

    def __init__(
        self,
        operator: BlockOperator,
        heartbeat: Callable[[], None] = lambda: None,
        spare_vectors: int = 2 * _RESTARTS[1],
    ) -> None:
        capacity = max(1, min(KEPT_BYTES // (48 * operator.size), 32))
        strategies = _ESCALATION[2 * operator.is_scaled :]
        super().__init__(operator, heartbeat, strategies, capacity)
        self._restart = first_restart(operator.size)
        self._longest = min(self._restart + spare_vectors // 2, _RESTARTS[1])

    def _remoteness(self, factors: NoJump) -> float:
        change = self.weights - factors.weights
        change[len(self.operator.terms.rates) :] = 0
        return self.operator.row_norm(change) / (_REACH * factors.rate)

    def _factorise(self) -> NoJump:
        operator, strategy = self.operator, self._strategies[self._level]
        own = self.weights.copy()
        stiffness = operator.row_norm(own) / slowest_rate(operator, own)
        is_large = max(map(max, operator.layout.blocks.shapes)) >= _SINGLE_SIDE
        is_single = is_large and stiffness < _SINGLE_STIFFNESS and not strategy.is_double
        self.counts["factorisations"] += 1
        return NoJump(operator, own, np.float32 if is_single else float, strategy.is_careful)

    def _cycle(self, transpose: bool) -> tuple[int, int | None]:
        return self._restart if self._restart < self._longest else CYCLE, self._restart

    def _lengthen(self) -> bool:
        before, self._restart = self._restart, min(2 * self._restart, self._longest)
        return self._restart > before
