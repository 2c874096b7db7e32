"""Random lattice models of each kind, with the same on the whole space in plain matrices."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from typing import Any

import numpy as np
import qutip
import scipy.linalg
from oracles import random_matrix

import vpt_hpc as vpt

C, N = np.array([[0, 1], [0, 0]]), np.diag([0, 1])


@dataclass
class Both:
    """A lattice operator and its matrix, which are made by separate arithmetic."""

    ours: Any
    matrix: np.ndarray

    def __add__(self, other):
        return Both(self.ours + other.ours, self.matrix + other.matrix) if other else self

    __radd__ = __add__

    def __mul__(self, other):
        return Both(self.ours * other.ours, self.matrix @ other.matrix)

    def __rmul__(self, factor):
        return Both(factor * self.ours, factor * self.matrix)

    def dag(self):
        return Both(self.ours.dag(), self.matrix.conj().T)

    def plus_dag(self):
        return self + self.dag()


class Case:
    """H + g V and some jumps. `kept` are the states that a limit on the excitations leaves."""

    def __init__(self, lattice, dims, seed, fermions=False, limit=None):
        self.lattice, self.dims, self.fermions = lattice, dims, fermions
        self.random, self.jumps, self.dissipator = np.random.default_rng(seed), [], 0
        self.loss = 0
        totals = np.indices(dims).sum(axis=0).ravel()
        self.kept = np.flatnonzero(totals <= (limit or np.inf))

    def at(self, sites, *factors):
        each = [self._on(site, np.asarray(f)) for site, f in zip(sites, factors, strict=True)]
        return Both(self.lattice.at(sites, *factors), reduce(np.matmul, each))

    def _on(self, site, matrix):
        if self.fermions:
            c = qutip.fdestroy(len(self.dims), site).full()
            return np.tensordot(matrix, [[c @ c.T, c], [c.T, c.T @ c]])
        factors = [matrix if n == site else np.eye(dim) for n, dim in enumerate(self.dims)]
        return reduce(np.kron, factors)

    def each(self, matrix, sites=None):
        return [self.at((site,), matrix) for site in sites or range(len(self.dims))]

    def bonds(self, *factors):
        return sum(self.at(bond, *factors) for bond in self.lattice.bonds)

    def matrix(self, *dims, hermitian=False):
        return random_matrix(self.random, *dims, hermitian=hermitian) / 2

    def cut(self, operator):
        return operator.matrix[np.ix_(self.kept, self.kept)]

    def decay(self, operators, rates=None, ours=None):
        """By default, each is a channel."""
        self.jumps += (
            [ours]
            if ours
            else [
                operator.ours.collective() if operator.ours.is_sum else operator.ours
                for operator in operators
            ]
        )
        each = [qutip.Qobj(self.cut(operator)) for operator in operators]
        for (i, j), rate in np.ndenumerate(np.eye(len(each)) if rates is None else rates):
            if rate:
                self.loss += rate * (each[j].dag() * each[i]).full()
                loss = qutip.spre(each[j].dag() * each[i]) + qutip.spost(each[j].dag() * each[i])
                self.dissipator += rate * (qutip.sprepost(each[i], each[j].dag()) - loss / 2).full()

    def done(self, H, V, probe):
        self.H, self.V, self.probe = H, V, probe
        self.model = vpt.Model([H.ours, ("g", V.ours)], self.jumps)
        return self

    def liouvillian(self, g):
        return qutip.liouvillian(qutip.Qobj(self.cut(self.H + g * self.V))).full() + self.dissipator

    @cache  # noqa: B019
    def state(self, g):
        side, matrix = len(self.kept), self.liouvillian(g)
        matrix[0] = np.eye(side).ravel()
        return scipy.linalg.solve(matrix, np.eye(side**2)[0]).reshape(side, side, order="F")


def three_site_terms(seed):
    case = Case(vpt.Lattice.chain(4), [2] * 4, seed)
    a, b, c = (case.matrix(2) for _ in range(3))
    triples = [(i, (i + 1) % 4, (i + 2) % 4) for i in range(4)]
    case.decay(case.each(C) + [case.at(triple, N, a, C) for triple in triples])
    H = sum(case.at(triple, a, b, c) for triple in triples).plus_dag()
    return case.done(H, sum(case.each(b)).plus_dag(), case.at((3, 0, 1), c, a, b))


def correlated_decay(seed):
    case = Case(vpt.Lattice.chain(4), [2] * 4, seed)
    rates = scipy.linalg.circulant(np.fft.ifft(case.random.uniform(0.1, 2, 4)))
    case.decay(case.each(C), rates, case.lattice.correlated(C, rates))
    case.decay([sum(case.each(case.matrix(2) / 2))])
    H = case.bonds(case.matrix(2), case.matrix(2)).plus_dag()
    return case.done(H, sum(case.each(C)).plus_dag(), case.at((1,), C))


def fermion_ring(seed):
    case = Case(vpt.Lattice.chain(4, fermions=True), [2] * 4, seed, True)
    hop, pair = case.matrix(1).item(), case.matrix(1).item()
    case.decay(
        [
            *case.each(C),
            *(
                0.5 * (c.dag() + d)
                for c, d in zip(case.each(C), np.roll(case.each(C), 1), strict=True)
            ),
        ]
    )
    H = (hop * case.bonds(C.T, C) + pair * case.bonds(C, C)).plus_dag()
    return case.done(H, case.bonds(N, N), case.at((2, 0), C.T, C))


def fermion_plaquette(seed):
    """With reflections, a conserved number, correlated loss and an odd probe."""
    case = Case(vpt.Lattice.square((2, 2), fermions=True), [2] * 4, seed, True)
    far = case.at((0, 3), C.T, C) * case.at((1,), N) + case.at((3, 0), C.T, C) * case.at((2,), N)
    rates = 0.3 + np.eye(4)
    case.decay(case.each(C), rates, case.lattice.correlated(C, rates))
    case.decay(case.each(case.random.uniform(0.5, 1) * C.T, [0, 3]))
    H = case.bonds(C.T, C).plus_dag() + far.plus_dag()
    return case.done(H, case.bonds(N, N), case.at((1,), C))


def few_excitations(seed):
    lattice = vpt.Lattice.chain(4, levels=3, max_excitations=2)
    case, a = Case(lattice, [3] * 4, seed, limit=2), qutip.destroy(3).full()
    case.decay([*case.each(a), 0.3 * sum(case.each(a.T)), *case.each(0.4 * a.T)])
    H = (case.bonds(a.T, a) + sum(case.each(case.matrix(3)))).plus_dag()
    return case.done(H, sum(case.each(a.T @ a.T @ a @ a)), case.at((1,), a))


def few_fermions(seed):
    lattice = vpt.Lattice.chain(5, fermions=True, max_excitations=2)
    case = Case(lattice, [2] * 5, seed, True, 2)
    case.decay(case.each(C) + case.each(0.7 * C.T))
    H = (case.bonds(C.T, C) + case.matrix(1).item() * case.bonds(C, C)).plus_dag()
    return case.done(H, case.bonds(N, N), case.at((0, 3), C, C))


def blockade(seed):
    """The projectors are written out, so that the terms have to cancel."""
    case = Case(vpt.Lattice.chain(4), [2] * 4, seed)
    flip, n = case.each(case.matrix(1).item() * C), case.each(N)
    parts = (
        flip[i] + -1 * (n[i - 1] * flip[i] + flip[i] * n[i - 3]) + n[i - 1] * flip[i] * n[i - 3]
        for i in range(4)
    )
    case.decay(case.each(C))
    return case.done(sum(parts).plus_dag(), sum(n), case.at((1,), C + C.T))


def identical(seed, count, levels):
    case = Case(vpt.Lattice.complete(count, levels=levels), [levels] * count, seed)
    a, b, c = (case.matrix(levels) for _ in range(3))
    rates = 0.2 + 0.3 * np.eye(count)
    case.decay([*case.each(a), 0.5 * sum(case.each(b))])
    case.decay(case.each(c), rates, case.lattice.correlated(c, rates))
    case.decay([0.3 * case.at(pair, c, c) for pair in combinations(range(count), 2)])
    H = (0.3 * sum(case.each(a)) * sum(case.each(c))).plus_dag()
    return case.done(H, sum(case.each(b)).plus_dag(), case.at((1,), c))


def atoms_and_cavity(seed):
    """With a conserved number. The cavity lies among the atoms, to mix up the factors."""
    dims, atoms, a = [2, 3, 2, 2], [0, 2, 3], qutip.destroy(3).full()
    case = Case(vpt.Lattice(4, levels=dims), dims, seed)
    S, cavity = sum(case.each(C, atoms)), case.at((1,), a)
    case.decay([cavity, 0.5 * S, *case.each(case.random.uniform(0.3, 1) * C.T, atoms)])
    return case.done(S.dag() * S, (cavity.dag() * S).plus_dag(), S + cavity)


KINDS = {
    "three-site terms": three_site_terms,
    "correlated decay": correlated_decay,
    "fermion ring": fermion_ring,
    "fermion plaquette": fermion_plaquette,
    "few excitations": few_excitations,
    "few fermions": few_fermions,
    "blockade": blockade,
    "identical spins": lambda seed: identical(seed, 4, 2),
    "identical qutrits": lambda seed: identical(seed, 3, 3),
    "atoms and cavity": atoms_and_cavity,
}
