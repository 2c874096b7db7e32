"""Steady states to sixty digits, and random weakly driven models to hold the product against."""

import warnings
from dataclasses import dataclass

import numpy as np
import qutip
import scipy.linalg
from spectra_oracles import pieces

import vpt_hpc as vpt

_BITS = 320


def _fixed(matrix):
    """A complex matrix as a real one of twice the size, in integers."""
    real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return np.vectorize(int, otypes=[object])(np.ldexp(real, _BITS))


def _rounded(fixed):
    side = len(fixed) // 2
    real = np.ldexp(fixed.astype(float), -_BITS)
    return real[:side, :side] + 1j * real[side:, :side]


class ExactState:
    """Iterative refinement with residuals in long integers. `jumps` has (rate, matrix) pairs."""

    def __init__(self, hamiltonian, jumps):
        side, eye = len(hamiltonian), np.eye(len(hamiltonian))
        scaled = [qutip.Qobj(rate**0.5 * jump) for rate, jump in jumps]
        matrix = qutip.liouvillian(qutip.Qobj(hamiltonian), scaled).full()
        factors = scipy.linalg.lu_factor(matrix - np.outer(eye, eye))
        channels = [(int(np.ldexp(rate, _BITS)), _fixed(jump)) for rate, jump in jumps]
        drift = _fixed(-1j * hamiltonian) - (sum(r * j.T @ j for r, j in channels) >> 2 * _BITS + 1)
        self._state, identity = _fixed(0j * eye), _fixed(eye + 0j) >> _BITS
        for _ in range(40):
            rho = self._state
            image = drift @ rho + rho @ drift.T >> _BITS
            image += sum(r * (j @ rho @ j.T) for r, j in channels) >> 3 * _BITS
            image -= identity * (np.trace(rho[:side, :side]) - (1 << _BITS))
            step = scipy.linalg.lu_solve(factors, _rounded(image).ravel("F")).reshape(side, side).T
            self._state = rho - _fixed((step + step.conj().T) / 2)
            if np.abs(step).max() < 1e-60:
                return
        raise ArithmeticError("The model is too ill-conditioned for a reference.")

    def expect(self, operator):
        product = _fixed(operator + 0j) @ self._state >> _BITS
        side = len(product) // 2
        parts = np.trace(product[:side, :side]), np.trace(product[side:, :side])
        return np.real_if_close(complex(*(part / (1 << _BITS) for part in parts)), 1e-300).item()

    @property
    def matrix(self):
        return _rounded(self._state)


def _dense(operator):
    return sum(pieces(operator)).full() if hasattr(operator, "pieces") else operator.full()


@dataclass
class Case:
    """H = static + F drive + d detuning."""

    static: object
    drive: object
    detuning: object
    jumps: list
    observables: dict

    @property
    def model(self):
        jumps = [(lambda rate=rate: rate, jump) for rate, jump in self.jumps]
        return vpt.Model([self.static, ("F", self.drive), ("d", self.detuning)], jumps)

    def exact(self, F, d):
        hamiltonian = _dense(self.static) + F * _dense(self.drive) + d * _dense(self.detuning)
        jumps = [
            (rate, piece.full())
            for rate, jump in self.jumps
            for piece in (pieces(jump) if hasattr(jump, "pieces") else [jump])
        ]
        return ExactState(hamiltonian, jumps)


def _atom(random, rate):
    levels = random.integers(3, 6)

    def step(to, source):
        return qutip.projection(levels, to, source)

    static = sum(random.normal() * step(n, n) for n in range(levels))
    for n in range(1, levels - 1):
        static += rate() ** 0.5 * (step(n, n + 1) + step(n + 1, n))
    jumps = [(rate(), step(random.integers(n), n)) for n in range(1, levels)]
    jumps += [(rate(), step(levels - 1, levels - 1))] * random.integers(2)
    observables = {"n": step(1, 1), "top": step(levels - 1, levels - 1), "field": step(0, 1)}
    return Case(static, step(0, 1) + step(1, 0), 1 - step(0, 0), jumps, observables)


def _cavity_observables(a):
    return {"n": a.dag() * a, "G2": a.dag() ** 2 * a**2, "field": a}


def _kerr(random, rate):
    a = qutip.destroy(random.integers(4, 9))
    jumps = [(rate(), a)] + [(rate(), a.dag() * a)] * random.integers(2)
    static = rate() ** 0.5 * a.dag() ** 2 * a**2
    return Case(static, a + a.dag(), a.dag() * a, jumps, _cavity_observables(a))


def _jaynes_cummings(random, rate):
    a, lower = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.destroy(2)
    static, number = rate() ** 0.5 * (a.dag() * lower + lower.dag() * a), lower.dag() * lower
    jumps, observables = [(rate(), a), (rate(), lower)], _cavity_observables(a) | {"atom": number}
    return Case(static, a + a.dag(), a.dag() * a + number, jumps, observables)


def _spins(random, rate):
    chain = vpt.Lattice.chain(3, periodic=bool(random.integers(2)))
    lower, x, y = qutip.sigmam(), qutip.sigmax(), qutip.sigmay()
    up = lower.dag() * lower
    bond = random.normal() * ((x & x) + (y & y)) + rate() ** 0.5 * (up & up)
    observables = {"n": chain.at(0, up), "pair": chain.at((0, 1), up, up), "field": chain.at(1, y)}
    jumps = [(rate(), chain.on_sites(lower))] + [(rate(), chain.on_sites(up))] * random.integers(2)
    return Case(chain.on_bonds(bond), chain.on_sites(x), chain.on_sites(up), jumps, observables)


KINDS = _atom, _kerr, _jaynes_cummings, _spins
SOLVERS = [
    {},
    {"method": "multipoint", "linear": "lu"},
    {"method": "multipoint", "linear": "ilu"},
    {"method": "vpt", "linear": "lu"},
    {"method": "pointwise", "linear": "ilu"},
]


@dataclass
class Verdict:
    """`size` is the least that `rtol` may apply to. `is_told` if a warning covers the value."""

    name: str
    true_error: float
    error: float
    size: float
    is_told: bool

    @property
    def is_silently_wrong(self):
        return not self.is_told and not self.true_error <= 1e-4 * max(self.size, 1e-30)

    @property
    def is_underestimated(self):
        return self.true_error > 10 * self.error + 1e-45


def judge(seed, checked=4, comm=None, solver=None):
    """Sweep a random model over drives from 1e-5 to 1, and compare some points."""
    random = np.random.default_rng(seed)
    case = KINDS[seed % len(KINDS)](random, lambda: 10 ** random.uniform(-4, 2))
    grid = {"F": np.sort(10 ** random.uniform(-5, 0, 5)), "d": np.sort(random.uniform(-3, 3, 7))}
    observables = case.observables | (
        {"g2": lambda G2, n: G2 / n**2} if "G2" in case.observables else {}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vpt.AccuracyWarning)
        solver = (solver or SOLVERS[seed % len(SOLVERS)]) | {"comm": comm}
        data = vpt.sweep(case.model, grid, observables=observables, progress=False, **solver)
    lines = data.attrs["warnings"].splitlines()
    for flat in random.choice(35, checked, replace=False):
        point = data.isel(F=flat // 7, d=flat % 7)
        state = case.exact(point.F.item(), point.d.item())
        exact = {name: state.expect(_dense(o)) for name, o in case.observables.items()}
        sizes = {name: abs(value) for name, value in exact.items()}
        field = _dense(case.observables["field"])
        sizes["field"] = _signed_size(case.observables["field"], field, state)
        if "g2" in observables:
            exact["g2"] = sizes["g2"] = exact["G2"] / exact["n"] ** 2
        for name, value in exact.items():
            is_told = not point.converged or any(line.startswith(f"{name} ") for line in lines)
            found, error = point[name].item(), point[f"{name}_error"].item()
            yield Verdict(name, abs(found - value), error, sizes[name], is_told)


def _signed_size(operator, matrix, state):
    """Σ |O_mn| √(p_m p_n), over the populations of the sites that O acts on."""
    populations = np.abs(state.matrix.diagonal())
    if hasattr(operator, "pieces"):
        ((sites, local),) = operator.pieces
        others = tuple(set(range(len(operator.dims))) - set(sites))
        matrix, populations = local.toarray(), populations.reshape(operator.dims).sum(others)
    return populations**0.5 @ np.abs(matrix) @ populations**0.5
