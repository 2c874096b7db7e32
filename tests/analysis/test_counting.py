"""Counting statistics, against the tilted Liouvillian, QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
from whole_space import KINDS

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("ignore:The top level")
NAMES = "current", "noise", "skewness"


def cumulants(liouvillian, tilt):
    """The Taylor coefficients of the leading eigenvalue, from a circle around s = 0."""
    circle = 0.05 * np.exp(2j * np.pi * np.arange(8) / 8)
    values = [min(np.linalg.eigvals(liouvillian + tilt(s)), key=abs) for s in circle]
    return (np.fft.fft(values)[1:4] / 8 * [1, 2, 6] / 0.05 ** np.arange(1, 4)).real


@pytest.mark.parametrize("linear", ["auto", "no_jump"])
def test_a_ring_with_two_weights_has_the_tilted_liouvillians(linear):
    ring, x, lower = vpt.Lattice.chain(3), qutip.sigmax(), qutip.sigmam()
    jumps = [("down", ring.on_sites(lower)), (0.3, ring.on_sites(lower.dag())), ring.on_sites(x)]
    model = vpt.Model([("J", ring.on_bonds(x, x))], jumps)
    grid = {"J": np.linspace(0.5, 1, 9), "down": np.linspace(1, 2, 9)}
    data = vpt.counting(model, grid, weights=[1, -0.5, 0], linear=linear)
    assert data.anchors < 40
    xs, lowers = ([qutip.expand_operator(o, [2] * 3, n) for n in range(3)] for o in (x, lower))
    downs, ups = [np.sqrt(1.25) * s for s in lowers], [np.sqrt(0.3) * s.dag() for s in lowers]
    whole = qutip.liouvillian(0.875 * sum(xs[n] * xs[n - 1] for n in range(3)), downs + ups + xs)
    down, up = (sum(map(qutip.to_super, own)).full() for own in (downs, ups))
    expected = cumulants(whole.full(), lambda s: np.expm1(s) * down + np.expm1(-s / 2) * up)
    assert [data[name][6, 2].item() for name in NAMES] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["few fermions", "identical spins"])
def test_counting_all_jumps_of_any_kind(kind):
    case = KINDS[kind](5)
    whole = case.liouvillian(0.7)
    # All gain is what the dissipator has beside the anticommutator with Σ J†J.
    loss = qutip.Qobj(case.loss)
    gain = case.dissipator + (qutip.spre(loss) + qutip.spost(loss)).full() / 2
    data = vpt.counting(case.model, {"g": 0.7}, weights=[0.3] * len(case.jumps))
    expected = cumulants(whole, lambda s: np.expm1(0.3 * s) * gain)
    assert [data[name].item() for name in NAMES] == pytest.approx(expected, rel=1e-5)


def test_a_kerr_resonator_matches_qutip():
    grid, a = (
        {"Delta": np.linspace(-3, 1, 21), "K": 0.5, "F": [0.5, 1], "kappa": 1},
        qutip.destroy(20),
    )
    data = vpt.counting(vpt.models.kerr(20), grid, weights=[1]).sel(Delta=-2, F=1)
    H = 2 * a.dag() * a - 0.25 * a.dag() ** 2 * a**2 + a + a.dag()
    whole, state = qutip.liouvillian(H, [a]), qutip.steadystate(H, [a])
    expected = qutip.countstat_current_noise(whole, [a], rhoss=state, sparse=False)
    assert [data.current.item(), data.noise.item()] == pytest.approx(
        [e.item() for e in expected[:2]], rel=1e-5
    )


def test_weak_light_is_poissonian_and_a_dark_state_counts_nothing():
    F = np.array([0, 1e-7, 1e-3])
    data = vpt.counting(vpt.models.kerr(6), {"Delta": 0, "K": 0, "F": F, "kappa": 1}, weights=[1])
    for name in NAMES:
        assert data[name].values == pytest.approx(4 * F**2, rel=1e-4, abs=1e-40)


def test_a_net_current_vanishes_in_equilibrium_and_its_noise_does_not():
    c = qutip.destroy(2)
    data = vpt.counting(vpt.Model([], [c, c.dag()] * 2), weights=[1, -1, 0, 0])
    assert [data[name].item() for name in NAMES] == pytest.approx([0, 0.5, 0], abs=1e-12)


def test_several_steady_states_are_flagged():
    with pytest.warns(vpt.AccuracyWarning, match="several steady states"):
        data = vpt.counting(vpt.Model([], [qutip.sigmaz()]), weights=[1])
    assert np.isnan(data.noise)


@pytest.mark.parametrize("weights", [[1, 1], [0], [1j], "a", [np.nan]])
def test_bad_weights_are_explained(weights):
    with pytest.raises(vpt.InputError, match="weights must be 1 real number"):
        vpt.counting(vpt.Model([], [qutip.sigmam()]), weights=weights)
