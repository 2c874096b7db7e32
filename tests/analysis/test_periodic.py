"""Periodic drives, against QuTiP's propagator over one period and closed forms."""

import numpy as np
import pytest
import qutip
from scipy.special import jv

import vpt_hpc as vpt

X, Z, LOWER = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
EXACT = {"atol": 1e-12, "rtol": 1e-11}


def harmonics_by_qutip(H, drives, omega, jumps, observable):
    def wave(n):
        return lambda t: np.exp(-1j * n * omega * t)

    terms = [H, *([V, wave(n)] for n, V in drives), *([V.dag(), wave(-n)] for n, V in drives)]
    times = np.linspace(0, 2 * np.pi / omega, 65)
    state = qutip.propagator_steadystate(qutip.propagator(terms, times[-1], jumps, options=EXACT))
    found = qutip.mesolve(terms, state, times, jumps, e_ops=[observable], options=EXACT)
    return np.fft.ifft(found.expect[0][:-1])


def test_a_strongly_driven_qubit_has_qutips_harmonics():
    drives = {1: [(lambda F: F * np.exp(0.3j), X)], 2: [0.4 * LOWER]}
    model = vpt.Model([Z / 2], [(0.3, LOWER)], frequency="omega", harmonics=drives)
    grid, asked = {"F": np.linspace(0, 2, 11), "omega": [0.8, 1.3]}, {"o": LOWER + Z}
    drives = [(1, 1.6 * np.exp(0.3j) * X), (2, 0.4 * LOWER)]
    expected = harmonics_by_qutip(Z / 2, drives, 0.8, [np.sqrt(0.3) * LOWER], LOWER + Z)
    for harmonic, method in (0, "auto"), (1, "multipoint"), (-3, "auto"):
        data = vpt.sweep(model, grid, observables=asked, harmonic=harmonic, method=method)
        assert data.o[8, 0].item() == pytest.approx(expected[harmonic], abs=1e-7)
        assert 10 < data.harmonics < 50


@pytest.mark.parametrize("fermions", [False, True])
def test_a_driven_ring_keeps_its_symmetry(fermions):
    c, ring = qutip.destroy(2), vpt.Lattice.chain(3, fermions=fermions)
    hop, pairs = ring.on_bonds(c.dag(), c), ring.on_bonds(c, c)
    drive = {"frequency": 2, "harmonics": {1: [0.4 * pairs]}}
    model = vpt.Model([hop + hop.dag()], [ring.on_sites(c)], **drive)
    data = vpt.sweep(model, {}, observables={"n": ring.at(0, c.dag() * c)}, keep_states=True)
    cs = [
        qutip.fdestroy(3, n) if fermions else qutip.expand_operator(c, [2] * 3, n) for n in range(3)
    ]
    hop, pairs = (sum(f(cs[n - 1]) * cs[n] for n in range(3)) for f in (qutip.Qobj.dag, qutip.Qobj))
    n = cs[0].dag() * cs[0]
    expected = harmonics_by_qutip(hop + hop.dag(), [(1, 0.4 * pairs)], 2, cs, n)[0]
    assert [data.n, np.trace(n.full() @ data.state.values)] == pytest.approx(
        [expected] * 2, abs=1e-7
    )
    assert data.unknowns <= 12 * (2 * data.harmonics + 1)


@pytest.mark.parametrize("F", [1e-6, 0.02])
def test_a_modulated_cavity_has_bessel_sidebands(F):
    a, orders = qutip.destroy(5), np.arange(-40, 41)
    drive = {"frequency": "omega", "harmonics": {1: [2 * a.dag() * a]}}
    model = vpt.Model([("Delta", a.dag() * a), F * (a + a.dag())], [a], **drive)
    Delta = np.linspace(-6, 6, 25)
    data = vpt.sweep(model, {"Delta": Delta, "omega": 1.5}, observables={"n": a.dag() * a})
    lines = jv(orders, 4 / 1.5) ** 2 / ((Delta[:, None] + 1.5 * orders) ** 2 + 0.25)
    assert data.n.values == pytest.approx(F**2 * lines.sum(axis=1), rel=1e-4, abs=0)


def test_a_narrow_seven_photon_resonance_is_not_missed():
    # The value is from a direct solve with 40 harmonics.
    drive = {"frequency": 0.14309019907145776, "harmonics": {1: [0.02 * X]}}
    model = vpt.Model([Z / 2], [(1e-8, LOWER)], observables={"n": LOWER.dag() * LOWER}, **drive)
    assert vpt.sweep(model, {}).n.item() == pytest.approx(1.01601e-3, rel=1e-4)


DRIVEN = vpt.Model([Z], [LOWER], frequency="omega", harmonics={1: [X]}, observables={"x": X})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vpt.gaps(DRIVEN, {"omega": 1}), "only sweep applies"),
        (lambda: vpt.steady_state(DRIVEN, {"omega": 1}), "only sweep applies"),
        (lambda: vpt.gradient(DRIVEN, {"omega": 1}, wrt="omega"), "only sweep applies"),
        (lambda: vpt.expand(DRIVEN, {"omega": 1}, vary="omega", order=2), "only sweep applies"),
        (lambda: vpt.counting(DRIVEN, {"omega": 1}, weights=[1]), "only sweep applies"),
        (lambda: vpt.sweep(DRIVEN, {"omega": 1}, observables=["entropy"]), "does not apply"),
        (lambda: vpt.sweep(DRIVEN, {"omega": 1}, linear="no_jump"), "has no no-jump solver"),
        (lambda: vpt.sweep(DRIVEN, {"omega": [0, 1]}), "must be real and not 0"),
        (lambda: vpt.sweep(DRIVEN, {"omega": 1}, harmonic=0.5), "must be a whole number"),
        (lambda: vpt.sweep(vpt.Model([Z], [LOWER]), {}, harmonic=1), "needs a model with a freq"),
        (lambda: vpt.Model([Z], harmonics={1: [X]}), "needs both frequency"),
        (lambda: vpt.Model([Z], frequency=1, harmonics={-1: [X]}), "whole numbers from 1"),
        (lambda: vpt.Model([qutip.QobjEvo([Z, [X, lambda t: t]])]), "frequency and harmonics"),
        (lambda: vpt.Model([Z, [X, lambda t: t]]), "frequency and harmonics"),
    ],
)
def test_what_does_not_apply_says_so(call, message):
    with pytest.raises(vpt.InputError, match=message):
        call()
