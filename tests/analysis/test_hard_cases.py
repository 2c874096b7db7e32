import numpy as np
import pytest
import qutip
from known_states import KERR, XYZ
from oracles import kerr_photons
from spectra_oracles import XYZ_POINT

import vpt_hpc as vpt
from vpt_hpc.variational import condition

pytestmark = pytest.mark.slow

SOLVERS = ["lu", "ilu"]
BISTABLE = {"K": 0.2, "F": 8, "kappa": 1}
MODE, QUBIT = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.sigmam()


@pytest.mark.parametrize(("Delta", "n"), [(-5, 31.93877055), (-5.25, 33.06007131)])
def test_a_tiny_gap_is_resolved(Delta, n):
    state = vpt.steady_state(vpt.models.kerr(100), {"Delta": Delta, **BISTABLE})
    assert state.expect("n") == pytest.approx(n, abs=1e-6)


def test_a_gap_beyond_double_precision_is_an_error():
    with pytest.raises(vpt.SolveError, match="gap"):
        vpt.steady_state(vpt.models.kerr(100), {"Delta": -6, **BISTABLE})


@pytest.mark.parametrize(
    ("ends", "method"),
    [((-3, -6), "multipoint"), ((-2, -8), "multipoint"), ((-12, -6), "multipoint"),
     ((-3, -6), "vpt"), ((-12, -2), "vpt")],
)  # fmt: skip
def test_a_sweep_never_follows_a_metastable_branch(ends, method):
    grid = {"Delta": np.linspace(*ends, 19), **BISTABLE}
    with pytest.warns(vpt.AccuracyWarning, match="gap"):
        data = vpt.sweep(vpt.models.kerr(100), grid, method=method)
    solved = data.where(data.converged, drop=True)
    expected = [kerr_photons(Delta, **BISTABLE) for Delta in solved.Delta.values]
    assert solved.n.values == pytest.approx(expected, abs=1e-4)
    assert data.converged[(data.Delta > -5.3) | (data.Delta < -11)].all()


def test_a_slow_mode_is_found_without_a_random_right_side(monkeypatch):
    monkeypatch.setattr(condition, "THOROUGH_ROWS", 0)
    slow = [(lambda g: g**2 + 1e-7, QUBIT), (lambda g: g**2 / 2 + 3e-7, QUBIT.dag())]
    model, g = vpt.Model([0.05 * (MODE + MODE.dag())], [MODE, *slow]), np.linspace(-0.5, 0.5, 5)
    up = {"up": QUBIT.dag() * QUBIT}
    data = vpt.sweep(model, {"g": g}, observables=up, linear="ilu", tol=1e-5)
    assert data.up.values == pytest.approx((g**2 / 2 + 3e-7) / (1.5 * g**2 + 4e-7), abs=1e-3)


DEGENERATE = {
    "idle qubit": (vpt.Model(0.3 * (MODE + MODE.dag()), [MODE]), {}),
    "dephasing": (vpt.Model(qutip.sigmaz(), [qutip.sigmaz()]), {}),
    "conserved parity": (
        vpt.Model(MODE**2 + MODE.dag() ** 2 + QUBIT + QUBIT.dag(), [MODE**2, QUBIT]),
        {},
    ),
    "dephasing across parity": (vpt.Model([], [qutip.sigmax()]), {}),
    "no damping": (vpt.models.xyz((2, 2)), {"Jx": 1, "Jy": 0.5, "Jz": 1, "gamma": 0}),
}


@pytest.mark.parametrize("linear", SOLVERS)
@pytest.mark.parametrize("name", DEGENERATE)
def test_several_steady_states_are_an_error(name, linear):
    with pytest.raises(vpt.SolveError, match="several steady states"):
        vpt.steady_state(*DEGENERATE[name], linear=linear)


@pytest.mark.filterwarnings("ignore:The top level")
@pytest.mark.parametrize("linear", SOLVERS)
def test_only_the_degenerate_points_of_a_sweep_are_flagged(linear):
    model = vpt.Model([("F", MODE + MODE.dag())], [MODE, (lambda g: g**2, QUBIT)])
    with pytest.warns(vpt.AccuracyWarning, match="several steady states"):
        data = vpt.sweep(
            model, {"F": np.linspace(0, 0.1, 5), "g": np.linspace(-1, 1, 9)}, linear=linear
        )
    assert (data.converged == (data.g != 0)).all()
    assert (data.purity.isnull() == (data.g == 0)).all()


def test_a_dark_state_inside_a_sweep_is_flagged_or_reached():
    z, lower = (
        [qutip.expand_operator(one, [2, 2], site) for site in range(2)]
        for one in (qutip.sigmaz(), qutip.sigmam())
    )
    model, grid = vpt.Model([("d", z[0]), z[1]], [sum(lower)]), {"d": np.linspace(0, 3, 31)}
    with pytest.warns(vpt.AccuracyWarning, match="several steady states"):
        assert np.flatnonzero(~vpt.sweep(model, grid).converged).tolist() == [10]
    start = qutip.basis([2, 2], [0, 1])
    data = vpt.sweep(model, grid, observables={"z": z[0]}, initial_state=start)
    assert data.z[9:12].values == pytest.approx([-1, -0.5, -1], abs=1e-8)


def test_an_initial_state_does_not_pass_a_metastable_state_off_as_steady():
    point = {"Delta": -6.6, "K": 0.14, "F": 9.56, "kappa": 1}
    with pytest.raises(vpt.SolveError, match="ill-conditioned"):
        vpt.steady_state(vpt.models.kerr(110), point, initial_state=qutip.basis(110, 0))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_undamped_state_is_averaged_over_time_in_any_unit(unit):
    model = vpt.Model(unit * (qutip.sigmax() + qutip.sigmaz()))
    assert vpt.steady_state(model, initial_state=[1, 0]).expect(qutip.sigmaz()) == pytest.approx(
        0.5
    )


def test_rates_may_span_twelve_decades():
    model = vpt.Model([], [("g", qutip.sigmam()), (lambda g: 0.3 * g, qutip.sigmap())])
    data = vpt.sweep(model, {"g": np.logspace(6, -6, 13)}, observables={"up": qutip.fock_dm(2, 0)})
    assert data.up.values == pytest.approx(0.3 / 1.3, abs=1e-8)


def test_an_undamped_point_of_a_sweep_is_flagged():
    with pytest.warns(vpt.AccuracyWarning, match="nothing is damped"):
        data = vpt.sweep(
            vpt.models.xyz((2, 2)), {"Jx": 1, "Jy": 0.5, "Jz": 1, "gamma": [0, 0.5, 1]}
        )
    assert data.converged.values.tolist() == [False, True, True]


@pytest.mark.parametrize("linear", SOLVERS)
def test_an_initial_state_selects_its_long_time_limit(linear):
    idle = (qutip.basis(2, 0) + 2j * qutip.basis(2, 1)).unit()
    start = qutip.basis(4, 2) & idle
    state = vpt.steady_state(vpt.Model([], [MODE]), initial_state=start, linear=linear)
    assert state.density_matrix() == pytest.approx(
        (qutip.basis(4, 0) & idle).proj().full(), abs=1e-10
    )


def test_an_initial_state_matters_only_where_the_state_is_not_unique():
    model = vpt.Model([], [qutip.sigmaz(), ("decay", qutip.sigmam())])
    data = vpt.sweep(
        model, {"decay": [0, 1]}, observables={"z": qutip.sigmaz()}, initial_state=[0.8, 0.6]
    )
    assert data.z.values == pytest.approx([0.28, -1], abs=1e-10)


@pytest.mark.parametrize("linear", SOLVERS)
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_change_neither_the_state_nor_the_work(unit, linear):
    grid = {"Jx": 0.9, "Jy": np.linspace(0.5, 1.1, 31), "Jz": 1, "gamma": 1}
    model = vpt.models.xyz((2, 3))
    plain, scaled = (
        vpt.sweep(model, {k: u * v for k, v in grid.items()}, linear=linear) for u in (1, unit)
    )
    assert scaled.mz[-1].item() == pytest.approx(XYZ[1]["mz"], abs=1e-7)
    assert scaled.linear_solves == pytest.approx(plain.linear_solves, rel=0.2)
    assert scaled.iterations == pytest.approx(plain.iterations, rel=0.2)


def test_the_damping_scale_is_the_same_in_the_rate_and_in_the_operator():
    a = qutip.destroy(30)
    hamiltonian = 1e9 * (-5 * a.dag() ** 2 * a**2 + 10 * (a + a.dag()))
    states = [
        vpt.steady_state(vpt.Model(hamiltonian, [jump]), linear="ilu", tol=1e-6)
        for jump in [(1e9, a), 1e9**0.5 * a]
    ]
    for state in states:
        true = qutip.liouvillian(hamiltonian, [1e9**0.5 * a])(state.to_qutip()).norm("fro")
        assert state.residual == pytest.approx(true / 1e9, rel=1e-3)
        assert state.expect(a) == pytest.approx(KERR[0]["a"], abs=1e-5)


@pytest.mark.parametrize("linear", SOLVERS)
def test_a_tiny_population(linear):
    state = vpt.steady_state(
        vpt.Model([], [qutip.sigmam(), (1e-10, qutip.sigmap())]), linear=linear
    )
    assert state.expect(qutip.fock_dm(2, 0)) == pytest.approx(1e-10 / (1 + 1e-10), abs=1e-14)


@pytest.mark.parametrize("linear", SOLVERS)
@pytest.mark.parametrize("method", ["multipoint", "vpt", "pt"])
def test_an_anchor_at_the_dark_state(method, linear):
    grid = {"Jx": 0.9, "Jy": np.linspace(0.7, 1.1, 21), "Jz": 1, "gamma": 1}
    data = vpt.sweep(vpt.models.xyz((2, 3)), grid, method=method, linear=linear)
    assert data.anchor[10]
    assert data.mz[[10, 20]].values == pytest.approx([-1, XYZ[1]["mz"]], abs=1e-7)


def test_a_huge_symmetry_group():
    spins = vpt.Lattice(10)
    model = vpt.Model([], [spins.on_sites(qutip.sigmam()), (2, spins.on_sites(qutip.sigmap()))])
    total = vpt.steady_state(model).expect(spins.on_sites(qutip.sigmaz()) / 2)
    assert total == pytest.approx(5 / 3, abs=1e-8)


def test_a_stiff_model():
    a, b = qutip.destroy(6) & qutip.qeye(46), qutip.qeye(6) & qutip.destroy(46)
    hamiltonian = b.dag() * b + 0.36 * a.dag() * a * (b + b.dag()) + 0.311 * (a + a.dag())
    state = vpt.steady_state(vpt.Model(hamiltonian, [(0.3, a), (0.00147, b)]), tol=1e-10)
    assert [state.expect(c.dag() * c) for c in (a, b)] == pytest.approx(
        [0.0970405, 9.9637385], abs=2e-7
    )


def test_a_low_cutoff_is_a_warning():
    with pytest.warns(vpt.AccuracyWarning, match="top level of mode 0 is populated"):
        vpt.steady_state(vpt.models.kerr(10), {"Delta": -4, "K": 0.5, "F": 4, "kappa": 1})


@pytest.mark.filterwarnings("error")
def test_a_spin_has_no_cutoff():
    state = vpt.steady_state(vpt.Model([], [qutip.jmat(1, "-")]))
    assert state.expect(qutip.jmat(1, "z")) == pytest.approx(-1)


def ring_with(field):
    ring, x = vpt.Lattice.chain(4), qutip.sigmax()
    return vpt.Model(
        [("J", ring.on_bonds(x, x)), ("h", field(ring))], [ring.on_sites(qutip.sigmam())]
    )


@pytest.mark.parametrize(
    ("field", "missing"),
    [
        (lambda ring: ring.at(1, qutip.sigmaz()), "translation"),
        (lambda ring: ring.on_sites(qutip.sigmax()), "parity"),
    ],
)
def test_a_symmetry_that_is_not_there(field, missing):
    model, point = ring_with(field), {"J": 1, "h": 0.3}
    with pytest.raises(vpt.InputError, match=rf"term 1 \('h'\) breaks {missing}"):
        vpt.sweep(model, point, symmetry="translation+parity")
    reduced, full = (vpt.sweep(model, point, symmetry=choice) for choice in ("auto", "none"))
    assert reduced.unknowns < full.unknowns / 2
    assert reduced.purity.item() == pytest.approx(full.purity.item(), abs=1e-9)


def test_too_large_a_request_is_refused_with_its_size():
    point = {"Jx": 1, "Jy": 2, "Jz": 1, "gamma": 1}
    with pytest.raises(vpt.InputError, match=r"unknowns need .*iB a rank .* the limit is"):
        vpt.sweep(vpt.models.xyz((6, 6)), point)
    with pytest.raises(vpt.InputError, match="1,000,000,000,000 points, and the limit is"):
        vpt.sweep(vpt.models.xyz((2, 2)), dict.fromkeys(point, np.linspace(1, 2, 1000)))


def test_a_density_matrix_that_does_not_fit_is_refused(monkeypatch):
    state = vpt.steady_state(vpt.models.xyz((2, 3)), XYZ_POINT)
    monkeypatch.setattr("vpt_hpc.machine.node_memory", lambda _: 100_000)
    with pytest.raises(vpt.InputError, match=r"needs \d+ KiB, and the limit"):
        state.density_matrix()


def test_weakly_driven_coupled_cavities_are_not_taken_for_ill_conditioned():
    """Unconventional blockade, against the amplitudes of one and two photons."""
    a, b = qutip.destroy(4) & qutip.qeye(4), qutip.qeye(4) & qutip.destroy(4)
    n, pairs = a.dag() * a + b.dag() * b, a.dag() ** 2 * a**2
    fixed = 0.01 * (pairs + b.dag() ** 2 * b**2) + 3 * (a.dag() * b + b.dag() * a)
    model = vpt.Model([fixed + 1e-4 * (a + a.dag()), ("Delta", n)], [a, b])
    asked = {"n": a.dag() * a, "pairs": pairs, "g2": lambda pairs, n: pairs / n**2}
    data = vpt.sweep(model, {"Delta": [0, 0.3]}, observables=asked, method="pointwise")
    for Delta, found in zip(data.Delta.values, data.g2.values, strict=True):
        H = (fixed + (Delta - 0.5j) * n).full() + np.diag(np.eye(16)[0])
        one = np.linalg.solve(H, a.dag().full()[:, 0])
        two = np.linalg.solve(H, a.dag().full() @ one)
        assert found == pytest.approx(2 * abs(two[8]) ** 2 / abs(one[4]) ** 4, rel=1e-4)
