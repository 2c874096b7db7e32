"""Steady states in blocks, against QuTiP on the whole space and published values."""

import logging

import numpy as np
import pytest
import qutip
import scipy.linalg
from exact import judge
from launch import result_on_each_rank
from oracles import placed, random_matrix
from spectra_oracles import XYZ_POINT, decaying, random_model, resolvent, whole

import vpt_hpc as vpt

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
UP, DOWN = qutip.sigmap(), qutip.sigmam()
BLOCKS = {"linear": "no_jump"}


def boundary_driven(sites, Delta=0.7, eps=1):
    chain = vpt.Lattice.chain(sites, periodic=False)
    bonds = chain.on_bonds(X, X) + chain.on_bonds(Y, Y) + Delta * chain.on_bonds(Z, Z)
    jumps = [(eps, chain.at(0, UP)), (eps, chain.at(sites - 1, DOWN))]
    return vpt.Model([bonds], jumps), chain


def null_vector(liouvillian):
    side = round(len(liouvillian) ** 0.5)
    state = scipy.linalg.null_space(liouvillian)[:, 0].reshape(side, side, order="F")
    return state / state.trace()


LATTICES = {
    "complex irreps": (vpt.Lattice.chain(4), 2),
    "three levels": (vpt.Lattice.chain(3, levels=3), 3),
    "no symmetry": (vpt.Lattice.chain(3, periodic=False), 2),
    "a star": (vpt.Lattice(5, [(0, n) for n in range(1, 5)]), 2),
    "a directed tetrahedron": (vpt.Lattice(4, [(0, 1), (1, 2), (2, 0), (3, 0), (3, 1), (3, 2)]), 2),
}


@pytest.mark.parametrize("parity", [False, True])
@pytest.mark.parametrize("name", LATTICES)
def test_random_models_have_the_state_and_entropy_of_the_whole_liouvillian(name, parity):
    model, liouvillian = random_model(5, *LATTICES[name], parity)
    state, expected = vpt.steady_state(model, {"g": 0.8}, **BLOCKS), null_vector(liouvillian(0.8))
    assert state.density_matrix() == pytest.approx(expected, abs=1e-7)
    expected = qutip.Qobj(expected, dims=[list(model.dims)] * 2)
    reduced = expected.ptrace([0, 2]).permute([1, 0]).full()
    assert state.density_matrix([2, 0]) == pytest.approx(reduced, abs=1e-7)
    assert state.expect("entropy") == pytest.approx(qutip.entropy_vn(expected), rel=1e-5)


def test_a_group_with_complex_irreps_of_several_dimensions():
    # The Paley tournament on seven sites has a group of order 21.
    lattice = vpt.Lattice(7, [(n, (n + step) % 7) for n in range(7) for step in (1, 2, 4)])
    bond = random_matrix(np.random.default_rng(0), 2, 2, hermitian=True) / 8
    model = vpt.Model([lattice.on_bonds(bond)], [lattice.on_sites(DOWN)])
    data = vpt.sweep(model, {}, keep_states=True, **BLOCKS)
    energy = sum(placed(bond, pair, model.dims) for pair in lattice.bonds)
    jumps = [placed(DOWN.full(), [site], model.dims) for site in range(7)]
    assert (
        np.abs(
            qutip.liouvillian(energy, jumps)(qutip.Qobj(data.state.values, energy.dims)).full()
        ).max()
        < 1e-8
    )
    assert data.unknowns == (4**7 + 6 * 4 + 14 * 4**3) // 21


@pytest.mark.parametrize(
    ("sites", "Delta", "eps", "expected", "unknowns"),
    [
        (6, 0.5, 1, [0.0930571552, 0.0454016959], 494),
        (8, 1.5, 0.2, [0.9939800054, 0.9866015277], 6563),
        (10, 0.7, 1, [0.1427371966, 0.1042856962], 92890),
    ],
)
def test_the_boundary_driven_chain_uses_its_charge_and_flip(sites, Delta, eps, expected, unknowns):
    # Whole-space QuTiP values, and at ten spins Prosen's closed form (PRL 107, 137201).
    model, chain = boundary_driven(sites, Delta, eps)
    spins = [chain.at(site, Z) for site in (0, 1, sites - 1)]
    data = vpt.sweep(model, {}, observables={"z": spins}, **BLOCKS)
    assert data.z.values == pytest.approx([*expected, -expected[0]], abs=1e-6)
    assert data.unknowns == unknowns


def test_an_odd_chain_with_a_flip_has_the_whole_state_and_its_spectrum():
    model, chain = boundary_driven(5)
    energy = qutip.Qobj(
        whole(chain.on_bonds(X, X) + chain.on_bonds(Y, Y) + 0.7 * chain.on_bonds(Z, Z))
    )
    jumps = [qutip.Qobj(whole(jump)) for jump in (chain.at(0, UP), chain.at(4, DOWN))]
    full = qutip.liouvillian(energy, jumps).full()
    state = vpt.steady_state(model, **BLOCKS).density_matrix()
    assert state == pytest.approx(null_vector(full), abs=1e-7)
    lower, omega = whole(chain.at(1, DOWN)), [-1.0, 0.0, 2.0]
    expected = [-2 * resolvent(full, lambda rho: lower @ rho, lower.T, w).real for w in omega]
    found = vpt.spectrum(model, operators={"s": chain.at(1, DOWN)}, omega=omega, **BLOCKS)
    assert found.s.values == pytest.approx(expected, rel=1e-5)
    assert found.response_unknowns == 210  # the coherences between N and N − 1 spins up


@pytest.mark.parametrize("linear", ["auto", "lu", "ilu", "no_jump"])
@pytest.mark.parametrize("levels", [6, 12])
def test_a_plain_model_keeps_its_particle_number_on_any_solver(linear, levels):
    a, b = qutip.destroy(levels) & qutip.qeye(levels), qutip.qeye(levels) & qutip.destroy(levels)
    model = vpt.Model([("J", a.dag() * b + b.dag() * a)], [a, (0.02, a.dag()), b])
    data = vpt.sweep(model, {"J": [0.5, 1]}, observables={"n": b.dag() * b, "b": b}, linear=linear)
    assert data.unknowns == (2 * levels**3 + levels) // 3
    # The moments of linear modes close.
    exchange = 4 * data.J.values**2 / 1.98
    assert data.n.values == pytest.approx(0.02 * exchange / (0.98 + 1.98 * exchange), rel=1e-5)
    assert not data.b.any()


@pytest.mark.parametrize("linear", ["lu", "no_jump"])
def test_a_blockaded_ring_is_solved_among_its_allowed_states(linear):
    lower = [placed(qutip.destroy(2).full(), [site], [2] * 8) for site in range(8)]
    n = [a.dag() * a for a in lower]
    flips = (1.5 * (1 - n[i - 1]) * (a + a.dag()) * (1 - n[i - 7]) for i, a in enumerate(lower))
    model = vpt.Model([sum(flips) - 0.4 * sum(n)], lower)
    data = vpt.sweep(model, {}, observables={"n": n[0], "nn": n[0] * n[2]}, linear=linear)
    assert data.unknowns == 47**2
    assert [data.n, data.nn] == pytest.approx([0.2272181485, 0.0720171772], abs=1e-7)


@pytest.mark.parametrize("linear", ["auto", "no_jump"])
def test_a_dark_state_among_levels_that_jumps_leave_is_still_seen(linear):
    a, b = (placed(qutip.destroy(7).full(), [mode], [7, 7]) for mode in (0, 1))
    with pytest.raises(vpt.SolveError, match="several steady states"):
        vpt.steady_state(vpt.Model([a.dag() * a + b.dag() * b], [a + b]), linear=linear)


def test_a_flip_does_not_hide_the_two_states_that_it_swaps():
    ring = vpt.Lattice.chain(7)
    aligning = [ring.on_bonds(qutip.fock_dm(2, n), turn) for n, turn in enumerate((UP, DOWN))]
    both = ring.on_bonds((qutip.fock_dm(2, 0) & UP) + (qutip.fock_dm(2, 1) & DOWN))
    for jumps in ([both], aligning):
        with pytest.raises(vpt.SolveError, match="several steady states"):
            vpt.steady_state(vpt.Model([ring.on_bonds(Z, Z)], jumps), **BLOCKS)


def test_a_generator_with_no_basis_of_eigenvectors():
    # At this drive the no-jump part of each spin is a Jordan block.
    chain = vpt.Lattice.chain(7, periodic=False)
    model = vpt.Model([0.25 * chain.on_sites(X)], [chain.on_sites(DOWN)])
    data = vpt.sweep(model, {}, observables={"z": chain.at(0, Z)}, symmetry="none", **BLOCKS)
    assert data.z == pytest.approx(-2 / 3, abs=1e-7)
    assert not data.escalations and data.iterations < 40


def test_the_products_do_not_grow_as_the_damping_falls():
    model = vpt.models.xyz((3, 3))
    strong, weak = (vpt.sweep(model, XYZ_POINT | {"gamma": g}, **BLOCKS) for g in (1, 1e-3))
    exact = vpt.sweep(model, XYZ_POINT | {"gamma": 1e-3}, linear="lu")
    assert weak.mz.item() == pytest.approx(exact.mz.item(), abs=1e-7)
    assert weak.iterations < 1.5 * strong.iterations < 50


@pytest.mark.parametrize("method", ["multipoint", "vpt", "pt", "krylov", "pointwise"])
def test_every_method_covers_a_line(method):
    model, line = vpt.models.xyz((2, 3)), XYZ_POINT | {"Jy": np.linspace(1.1, 1.2, 21)}
    data = vpt.sweep(model, line, method=method, **BLOCKS)
    assert data.mz.values == pytest.approx(vpt.sweep(model, line, linear="lu").mz.values, abs=1e-6)
    assert data.factorisations <= 4
    assert method == "pointwise" or data.anchors < 15


@pytest.mark.parametrize("drives", [[1e-4], np.geomspace(1e-5, 1e-2, 9)], ids=["point", "decades"])
def test_small_values_meet_rtol(drives):
    model = vpt.models.bose_hubbard((5,), levels=3)
    grid = {"Delta": 0, "U": 5, "J": 0.5, "kappa": 1, "F": drives}
    data = vpt.sweep(model, grid, observables=["g2"], **BLOCKS)
    weak = data.g2[data.F < 2e-4].values
    assert weak == pytest.approx(np.full(len(weak), 5 / 26), rel=1e-4)
    assert (data.g2_error < 1e-4 * data.g2).all()


@pytest.mark.parametrize("seed", [2, 3, 4, 5])
def test_random_weak_drives_match_extended_precision(seed):
    for verdict in judge(seed, checked=2, solver=BLOCKS):
        assert not (verdict.is_told or verdict.is_silently_wrong or verdict.is_underestimated)


def test_a_weak_spectrum_meets_rtol():
    model = vpt.Model([1e-4 * X], [DOWN])
    found = vpt.spectrum(model, operators={"s": DOWN}, omega=np.linspace(-5, 5, 21), **BLOCKS)
    assert found.s[-1] == pytest.approx(2.50956e-18, rel=1e-4, abs=0)  # Mollow's closed form


def test_gradients_and_a_fit():
    model, line = vpt.models.xyz((2, 2)), XYZ_POINT | {"Jy": np.linspace(1.0, 1.5, 9)}
    found = vpt.gradient(model, line, wrt=["Jx", "gamma"], observables=["mz"], **BLOCKS)
    for name in ("Jx", "gamma"):
        ends = [
            vpt.sweep(model, line | {name: line[name] + s}, linear="lu").mz for s in (1e-5, -1e-5)
        ]
        slope = (ends[0].values - ends[1].values) / 2e-5
        assert found.mz_gradient.sel(wrt=name).values == pytest.approx(slope, abs=1e-5)
    data = found[["mz"]].reset_coords(drop=True)
    fitted = vpt.fit(model, data, guess={"Jx": 0.85}, parameters={"Jz": 1, "gamma": 1}, **BLOCKS)
    assert fitted.value.item() == pytest.approx(0.9, abs=1e-5)


def test_a_series_and_an_initial_state():
    point = {"Delta": 0, "K": 10, "F": 10, "kappa": 1}
    series = vpt.expand(vpt.models.kerr(30), point, vary="Delta", order=12, **BLOCKS)
    exact = vpt.sweep(vpt.models.kerr(30), point | {"Delta": [0.5]})
    assert series.evaluate({"Delta": [0.5]}).n.values == pytest.approx(exact.n.values, rel=1e-6)
    a = qutip.destroy(12)
    model = vpt.Model([], [a * a])
    state = vpt.steady_state(model, initial_state=qutip.fock(12, 3), **BLOCKS)
    assert state.expect(a.dag() * a) == pytest.approx(1)


@pytest.mark.parametrize(("sites", "parity"), [(4, True), (5, False)], ids=["dense", "iterated"])
def test_the_gaps_of_every_sector(sites, parity):
    model, liouvillian = random_model(2, vpt.Lattice.chain(sites), parity=parity)
    found, sparse = (vpt.gaps(model, {"g": 0.3}, linear=kind) for kind in ("no_jump", "lu"))
    assert found.gap == pytest.approx(-decaying(liouvillian(0.3)).real.max(), rel=1e-5)
    for name in ("sector_gaps", "sector_frequencies", "sector_moduli"):
        assert found[name].values == pytest.approx(sparse[name].values, abs=1e-5)


def test_auto_hands_a_stalled_ilu_over(caplog, monkeypatch):
    monkeypatch.setattr("vpt_hpc.linalg.ilu._IMPATIENT_CYCLE", 1)
    model, point = vpt.models.xyz((3, 3)), XYZ_POINT | {"Jy": 2}
    with caplog.at_level(logging.WARNING):
        data = vpt.sweep(model, point)
    assert 'trying linear = "no_jump"' in caplog.text and data.linear == "no_jump"
    assert data.mz.item() == pytest.approx(
        vpt.sweep(model, point, linear="ilu").mz.item(), abs=1e-7
    )


CODE = """
    import numpy as np, vpt_hpc as vpt
    from vpt_hpc.linalg.blocks import layout

    layout.ENTRIES_AT_A_TIME = 500
    alike = dict(linear="no_jump", ranks_per_group={ranks})
    cases = [
        (vpt.models.xyz((3, 3)), dict(Jx=1, Jy=2, Jz=1.5, gamma=1), ["susceptibility", "entropy"]),
        (vpt.models.kerr(100), dict(Delta=-2, K=0.5, F=3, kappa=1), ["n"]),
        (vpt.models.kerr(40), dict(Delta=1, K=5, F=1e-4, kappa=1), ["g2"]),
    ]
    found = [vpt.sweep(model, at, observables=names, **alike) for model, at, names in cases]
    result = [[data[name].item() for data, case in zip(found, cases) for name in case[2]]]
    result.append([data.iterations for data in found[:2]])
"""


@pytest.fixture(scope="module")
def on_one_rank():
    return result_on_each_rank(CODE.format(ranks=1), 1)[0]


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_that_share_and_split_blocks_take_the_same_products(ranks, on_one_rank):
    for values, iterations in result_on_each_rank(CODE.format(ranks=ranks), ranks):
        assert values == pytest.approx(on_one_rank[0], rel=1e-5)
        assert iterations == pytest.approx(on_one_rank[1], abs=2)


def test_the_scipy_engine_solves_blocks_too(on_one_rank):
    hidden = "\n    import vpt_hpc.linalg as linalg\n    linalg._BINDINGS = ('absent',)"
    ((values, _),) = result_on_each_rank(hidden + CODE.format(ranks=1), None)
    assert values == pytest.approx(on_one_rank[0], rel=1e-5)
