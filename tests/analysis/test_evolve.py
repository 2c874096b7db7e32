"""Time evolution and correlations, against dense exponentials, QuTiP and closed forms."""

from functools import reduce

import numpy as np
import pytest
import qutip
import scipy.linalg
from whole_space import KINDS

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("ignore:The top level")
G, TIMES = 0.7, [0.3, 0, 2.5, 1e9]
X, Z, LOWER = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
SOME = [
    "three-site terms",
    "fermion plaquette",
    "few excitations",
    "identical spins",
    "atoms and cavity",
]


def evolved(case, start):
    """At each of the times, of which the last leaves the steady state."""
    each = [scipy.linalg.expm(t * case.liouvillian(G)) @ start.ravel("F") for t in TIMES[:-1]]
    return [*(v.reshape(start.shape, order="F") for v in each), start.trace() * case.state(G)]


@pytest.mark.parametrize(
    ("kind", "start"),
    [*((kind, "levels") for kind in SOME[1:]), *((kind, "mixed") for kind in SOME[::3])],
)
def test_a_product_state_evolves_as_the_exponential(kind, start):
    case = KINDS[kind](1)
    states = [np.diag(np.eye(dim)[int(site == 1)]) for site, dim in enumerate(case.dims)]
    given = [int(site == 1) for site in range(len(states))]
    if start == "mixed" and kind != "few excitations":
        tilt = 0 if case.fermions else 0.2j
        pair = np.array([[0.7, tilt], [-tilt, 0.3]])
        given = states = [np.pad(pair, (0, dim - 2)) for dim in case.dims]
    asked = {"initial_state": given, "times": TIMES, "observables": {"o": case.probe.ours}}
    linear = "no_jump" if start == "mixed" else "auto"
    data = vpt.evolve(case.model, {"g": [0.1, G]}, keep_states=True, linear=linear, **asked).sel(
        g=G
    )
    expected = np.array(evolved(case, reduce(np.kron, states)[np.ix_(case.kept, case.kept)]))
    assert data.state.values == pytest.approx(expected, abs=1e-7)
    misses = np.abs(data.o - np.trace(case.cut(case.probe) @ expected, axis1=1, axis2=2))
    assert (misses <= 10 * data.o_error + 1e-14).all()


@pytest.mark.parametrize("linear", ["lu", "ilu", "no_jump"])
def test_a_lattice_keeps_the_symmetry_of_its_initial_state(linear):
    ring, tilted = vpt.Lattice.chain(4), (qutip.basis(2, 0) + 0.5j * qutip.basis(2, 1)).unit()
    model = vpt.Model([ring.on_bonds(X, X), 0.4 * ring.on_sites(Z)], [(0.3, ring.on_sites(LOWER))])
    states, times = [tilted, qutip.basis(2, 1)] * 2, np.linspace(0, 4, 5)
    asked = {"times": times, "observables": {"x": ring.at(0, X)}, "linear": linear}
    data = vpt.evolve(model, initial_state=states, **asked)

    def on(operator, site):
        return qutip.expand_operator(operator, [2] * 4, site % 4)

    H = sum(on(X, n) * on(X, n + 1) + 0.4 * on(Z, n) for n in range(4))
    jumps, options = [np.sqrt(0.3) * on(LOWER, n) for n in range(4)], {"atol": 1e-11, "rtol": 1e-10}
    found = qutip.mesolve(H, qutip.tensor(states), times, jumps, e_ops=[on(X, 0)], options=options)
    assert data.x.values == pytest.approx(found.expect[0], abs=1e-7)
    assert data.unknowns == 100
    whole = vpt.evolve(model, initial_state=qutip.tensor(states), **asked)
    assert whole.x.values == pytest.approx(found.expect[0], abs=1e-7)


@pytest.mark.parametrize("linear", ["lu", "no_jump"])
@pytest.mark.parametrize(("second", "unknowns"), [([1, 0], 1 + 4**2), ([0.6, 0.8], 11**2)])
def test_only_the_charges_that_the_state_leads_to_are_held(linear, second, unknowns):
    chain, b = vpt.Lattice.chain(4, periodic=False), qutip.destroy(2)
    whole = [qutip.expand_operator(b, [2] * 4, n) for n in range(4)]
    hop, plain = chain.on_bonds(b.dag(), b), sum(whole[n].dag() * whole[n + 1] for n in range(3))
    states, times = [[0, 1], second, [1, 0], [1, 0]], [0, 1, 3]
    ket = qutip.tensor([qutip.Qobj(own) for own in states])
    options = {"atol": 1e-11, "rtol": 1e-10}
    expected = qutip.mesolve(plain + plain.dag(), ket, times, [whole[0]], options=options).states
    for model, start in [
        (vpt.Model([hop + hop.dag()], [chain.at(0, b)]), states),
        (vpt.Model([plain + plain.dag()], [whole[0]]), ket),
    ]:
        data = vpt.evolve(model, initial_state=start, times=times, keep_states=True, linear=linear)
        assert data.state.values == pytest.approx(np.array([s.full() for s in expected]), abs=1e-7)
        if start is ket or (linear == "no_jump" and not second[1]):
            assert data.unknowns == unknowns


def test_points_share_a_basis_and_stay_within_their_errors():
    a, times = qutip.destroy(24), np.linspace(0, 3, 7)
    grid = {"Delta": np.linspace(-1, 0, 16), "K": 0.5, "F": 0.8, "kappa": 1}
    model, start = vpt.models.kerr(24), qutip.basis(24, 1)
    data = vpt.evolve(model, grid, initial_state=start, times=times, observables=["n"])
    later = vpt.correlation(model, grid, operators={"G": (a.dag(), a, None)}, times=times)
    assert data.anchor.mean() < 0.7 and later.reduced_solves > 15
    for n in np.flatnonzero(~data.anchor[:, 0])[:2]:
        H = -grid["Delta"][n] * a.dag() * a - 0.25 * a.dag() ** 2 * a**2 + 0.8 * (a + a.dag())
        options = {"atol": 1e-13, "rtol": 1e-12}
        found = qutip.mesolve(H, start, times, [a], e_ops=[a.dag() * a], options=options).expect[0]
        assert (abs(data.n[n] - found) <= data.n_error[n] + 1e-10).all()
        own = qutip.correlation_2op_1t(
            H, None, times, [a], a.dag(), a, reverse=True, options=options
        )
        assert (abs(later.G[n] - own) <= later.G_error[n] + 1e-10).all()


def test_a_point_where_nothing_moves_is_recycled_too():
    grid = {"Delta": np.linspace(-1, 1, 9), "K": 0, "F": 0, "kappa": 0}
    asked = {"initial_state": np.ones(22) / 22**0.5, "times": [0, 0.1], "observables": ["n"]}
    assert vpt.evolve(vpt.models.kerr(22), grid, **asked).n.values == pytest.approx(10.5)


def test_many_emitters_need_no_dense_matrix():
    atoms, times = vpt.Lattice(30), np.array([0, 0.5, 3])
    model = vpt.Model([atoms.on_sites(Z)], [atoms.on_sites(LOWER)])
    start = [[np.sqrt(0.5)] * 2] * 30
    data = vpt.evolve(model, initial_state=start, times=times, observables={"x": atoms.at(3, X)})
    assert data.x.values == pytest.approx(np.exp(-times / 2) * np.cos(2 * times), abs=1e-7)


def test_a_bit_flip_costs_no_more_for_later_times():
    a, counts = qutip.destroy(24), []
    model = vpt.Model(
        [], [a**2 - 3, (0.01, a), (1e-3, a.dag() * a)], observables={"x": a + a.dag()}
    )
    start = qutip.coherent(24, np.sqrt(3))
    whole = qutip.liouvillian(None, [a**2 - 3, 0.1 * a, np.sqrt(1e-3) * a.dag() * a]).full()
    for last in 1e3, 1e6:
        data = vpt.evolve(model, initial_state=start, times=[last / 10, last], observables=["x"])
        state = scipy.linalg.expm(whole * last / 10) @ start.proj().full().ravel("F")
        assert data.x[0].item() == pytest.approx(((a + a.dag()).full().ravel() @ state).real, 1e-5)
        counts.append(data.linear_solves)
    assert counts[1] < 1.5 * counts[0]


def test_a_small_population_is_right_to_rtol():
    model = vpt.Model([1e-6 * X], [LOWER], observables={"p": LOWER.dag() * LOWER})
    times = np.array([0.1, 1, 30])
    data = vpt.evolve(model, initial_state=[1], times=times)
    assert data.p.values == pytest.approx(4e-12 * (1 - np.exp(-times / 2)) ** 2, rel=1e-4, abs=0)


def test_an_undamped_qubit_oscillates_and_is_flagged_when_that_never_ends():
    model = vpt.Model([X], observables={"z": Z})
    data = vpt.evolve(model, initial_state=[0], times=[1, 500])
    assert data.z.values == pytest.approx(np.cos(2 * data.time.values), abs=1e-6)
    with pytest.warns(vpt.AccuracyWarning, match="1 of 2 points are not solved. At time = 1e"):
        data = vpt.evolve(model, initial_state=[0], times=[1, 1e15])
    assert data.z.values == pytest.approx([np.cos(2), np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("levels", "frequency"), [(2, 1e3), (2, 1e8), (9, 1e7), (24, 1e3), (24, 1e4)]
)
def test_a_fast_oscillation_is_within_its_error(levels, frequency):
    a, times = qutip.destroy(levels), np.arange(4.0)
    model = vpt.Model([frequency * a.dag() * a], [a], observables={"x": a + a.dag()})
    data = vpt.evolve(model, initial_state=np.pad([0.6, 0.8], (0, levels - 2)), times=times)
    misses = np.abs(data.x - 0.96 * np.exp(-times / 2) * np.cos(frequency * times))
    assert (misses <= 3 * data.x_error + 1e-15).all() and data.x_error.max() < 1e-5


@pytest.mark.parametrize(
    ("kind", "linear"), [*((kind, "auto") for kind in SOME), (SOME[1], "no_jump")]
)
def test_correlations_follow_quantum_regression(kind, linear):
    case = KINDS[kind](2)
    P, ours, state = case.cut(case.probe), case.probe.ours, case.state(G)
    V, dagger = case.cut(case.V), P.conj().T
    asked = {
        "both": (ours.dag(), case.V.ours, ours),
        "mixed": (case.V.ours, ours.dag(), ours),
        "first": (ours.dag(), ours, None),
        "last": (None, ours.dag(), ours),
    }
    expected = [
        (V, P @ state @ dagger),
        (dagger, P @ state @ V),
        (P, state @ dagger),
        (dagger, P @ state),
    ]
    data = vpt.correlation(case.model, {"g": G}, operators=asked, times=TIMES, linear=linear)
    assert data.both.dtype == float
    for name, (B, start) in zip(asked, expected, strict=True):
        own = [np.trace(B @ matrix) for matrix in evolved(case, start)]
        assert data[name].values == pytest.approx(own, abs=1e-6)


def test_a_lattices_correlations_match_qutip():
    ring, times = vpt.Lattice.chain(3), np.linspace(0, 3, 4)
    model = vpt.Model([ring.on_bonds(X, X) + ring.on_sites(Z)], [ring.on_sites(LOWER)])
    S, s = ring.fourier(2 * np.pi / 3, LOWER), ring.at(0, LOWER)
    asked = {
        "wave": (S.dag(), ring.at(1, Z), S),
        "site": (s.dag(), S.dag(), s * s.dag()),
        "G1": (S.dag(), S, None),
    }
    data = vpt.correlation(model, operators=asked, times=times)
    x, z, lower = ([qutip.expand_operator(o, [2] * 3, n) for n in range(3)] for o in (X, Z, LOWER))
    H = sum(x[n] * x[n - 1] + z[n] for n in range(3))
    S, s = sum(np.exp(-2j * np.pi * n / 3) * lower[n] for n in range(3)) / np.sqrt(3), lower[0]
    triples = (S.dag(), z[1], S), (s.dag(), S.dag(), s * s.dag()), (S.dag(), S, s**0)
    for name, triple in zip(asked, triples, strict=True):
        own = qutip.correlation_3op_1t(
            H, None, times, lower, *triple, options={"atol": 1e-11, "rtol": 1e-10}
        )
        assert data[name].values == pytest.approx(own, abs=1e-7)


@pytest.mark.parametrize("F", [1e-2, 1e-6])
def test_antibunching_at_weak_drive(F):
    a, times, K = qutip.destroy(5), np.linspace(0, 6, 7), 2.0
    model = vpt.Model([K / 2 * a.dag() ** 2 * a**2 + F * (a + a.dag())], [a])
    data = vpt.correlation(model, operators={"G2": (a.dag(), a.dag() * a, a)}, times=times)
    g2 = np.abs(1 - K / (K - 1j) * np.exp(-times / 2)) ** 2
    assert data.G2.values / (2 * F) ** 4 == pytest.approx(g2, rel=max(1e-4, 100 * F**2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [-1, 0]}, "times must be 0 or later"),
        ({"times": []}, "is empty"),
        ({"initial_state": None}, "needs an initial_state"),
        ({"initial_state": [0, 2, 0]}, "Entry 1 of initial_state"),
        ({"initial_state": [0, 1]}, "a list of one for each site"),
        ({"initial_state": [0, 1, 0], "symmetry": "translation"}, "initial_state breaks"),
        ({"observables": ["gap"]}, "Only sweep"),
    ],
)
def test_bad_input_is_explained(given, message):
    asked = {"initial_state": [0, 0, 0], "times": [1]} | given
    with pytest.raises(vpt.InputError, match=message):
        vpt.evolve(vpt.models.ising((3,)), {"J": 1, "h": 1, "gamma": 1}, **asked)
