import numpy as np
import pytest
import qutip
from launch import result_on_each_rank
from spectra_oracles import XYZ_POINT, XYZ_SUSCEPTIBILITY, random_model, resolvent, whole

import vpt_hpc as vpt

LOWER = np.array([[0, 0], [1, 0]])
X, Z = LOWER + LOWER.T, np.diag([1, -1])
NAMES = ["susceptibility", "susceptibility_tensor"]


@pytest.mark.parametrize("solver", [{"linear": "lu"}, {"linear": "ilu"}, {"symmetry": "parity"}])
def test_susceptibility_matches_the_reference(solver):
    solver = {"linear": "ilu"} | solver
    data = vpt.sweep(vpt.models.xyz((2, 3)), XYZ_POINT, observables=NAMES, **solver)
    np.testing.assert_allclose(data.susceptibility_tensor, XYZ_SUSCEPTIBILITY, atol=2e-4)
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    lengths = np.linalg.norm(
        XYZ_SUSCEPTIBILITY @ np.array([np.cos(angles), np.sin(angles)]), axis=0
    )
    assert data.susceptibility == pytest.approx(lengths.mean(), abs=2e-4)
    assert "state" not in data


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_a_recycled_sweep_matches_pointwise_solves_with_few_anchors(linear):
    model, line = vpt.models.xyz((2, 3)), XYZ_POINT | {"Jy": np.linspace(0.8, 1.6, 81)}
    recycled = vpt.sweep(model, line, observables=NAMES, linear=linear)
    each = vpt.sweep(model, line, observables=NAMES, method="pointwise", linear="lu")
    np.testing.assert_allclose(recycled[NAMES[1]], each[NAMES[1]], atol=1e-5)
    assert recycled.susceptibility_residual.max() <= 1e-8
    assert recycled.response_anchors < 30 < each.response_anchors


RING, ROW = vpt.Lattice.chain(4), vpt.Lattice.chain(2, periodic=False, levels=3)
CASES = {
    "uniform even": (RING, 2, RING.on_sites(Z)),
    "uniform odd": (RING, 2, RING.on_sites(X)),
    "staggered": (RING, 2, RING.fourier(np.pi, X)),
    "running wave": (RING, 2, RING.fourier(np.pi / 2, LOWER)),
    "one site, both parities": (RING, 2, RING.at(1, X + Z)),
    "bonds": (RING, 2, RING.on_bonds(LOWER, Z, weights=1j ** np.arange(4))),
    "three levels": (ROW, 3, ROW.at(0, np.diag([1, 1j], 1) + np.diag([0, 1, 3]))),
}


@pytest.mark.parametrize("linear", ["lu", "ilu"])
@pytest.mark.parametrize("case", CASES)
def test_random_models_match_the_full_liouvillian(case, linear):
    lattice, levels, field = CASES[case]
    model, liouvillian = random_model(3, lattice, levels, parity=True)
    probe = lattice.at(0, np.arange(levels**2).reshape(levels, -1) ** 2 + 1j)
    V, A, full, omega = whole(field), whole(probe), liouvillian(0.6), [-1.5, 0, 0.4]
    shared = {"parameters": {"g": 0.6}, "linear": linear}

    expected = [resolvent(full, lambda rho: 1j * (V @ rho - rho @ V), A, w) for w in omega]
    asked = {"field": field, "observables": {"A": probe}}
    np.testing.assert_allclose(
        vpt.response(model, omega=omega, **asked, **shared).A, expected, atol=2e-6
    )
    assert vpt.response(model, **asked, **shared).A.item() == pytest.approx(expected[1], abs=2e-6)

    def source(rho):
        return np.trace(V @ rho) * rho - V @ rho

    expected = [2 * resolvent(full, source, V.conj().T, w).real for w in omega]
    found = vpt.spectrum(model, operators={"S": field}, omega=omega, **shared)
    np.testing.assert_allclose(found.S, expected, atol=2e-6)


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_the_mollow_triplet_is_qutips_at_the_opposite_frequency(linear):
    omega, drives = np.linspace(-8, 8, 33), [1.0, 2.5]
    model = vpt.Model([0.4 * Z, ("drive", X)], [LOWER])
    data = vpt.spectrum(
        model, {"drive": drives}, operators={"S": LOWER}, omega=omega, linear=linear
    )
    assert data.S.dims == ("drive", "omega")
    lower = qutip.Qobj(LOWER)
    for drive, found in zip(drives, data.S, strict=True):
        hamiltonian = qutip.Qobj(0.4 * Z + drive * X)
        expected = qutip.spectrum(hamiltonian, -omega, [lower], lower.dag(), lower)
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_magnon_has_a_lorentzian_structure_factor():
    ring, k, omega = vpt.Lattice.chain(5), 2 * np.pi / 5, np.linspace(-8, 2, 201)
    point = {"Jx": 0.5, "Jy": 0.5, "Jz": 1, "gamma": 1}
    magnon = {"S": ring.fourier(k, LOWER.T)}
    data = vpt.spectrum(vpt.models.xyz((5,)), point, operators=magnon, omega=omega)
    np.testing.assert_allclose(data.S, 1 / ((omega + 4 - 2 * np.cos(k)) ** 2 + 0.25), atol=1e-6)
    assert data.response_anchors < 10


def test_static_structure_factor_matches_the_density_matrix():
    model, _ = random_model(4, RING)
    state, k = vpt.steady_state(model, {"g": 1}), np.pi / 2
    wave = whole(RING.fourier(k, LOWER))
    found = state.expect(RING.fourier(k, LOWER.T, LOWER))
    assert isinstance(found, float)
    assert found == pytest.approx(np.trace(wave.conj().T @ wave @ state.density_matrix()))


def test_units_scale_the_answer():
    model, asked = vpt.models.xyz((2, 2)), {"field": RING.on_sites(Z), "observables": ["sxx"]}
    plain = vpt.response(model, XYZ_POINT, omega=2, **asked)
    scaled = vpt.response(model, {n: 1e9 * v for n, v in XYZ_POINT.items()}, omega=2e9, **asked)
    assert 1e9 * scaled.sxx.item() == pytest.approx(plain.sxx.item(), rel=1e-7)


def test_points_without_a_steady_state_are_flagged_at_every_frequency():
    model = vpt.Model([X], [("gamma", LOWER)])
    with pytest.warns(vpt.AccuracyWarning, match="2 of 4 points"):
        data = vpt.response(model, {"gamma": [0, 1]}, field=Z, observables={"x": X}, omega=[1, 2])
    assert np.isnan(data.x).values.tolist() == [[True, True], [False, False]]
    assert "nothing is damped" in data.reason.values[0, 1]


def test_a_field_that_does_nothing_has_no_response():
    model = vpt.models.xyz((2, 2))
    line = {"Jx": 1, "Jy": 1, "Jz": [0, 1, 2, 3], "gamma": 1}
    for field in (RING.on_sites(Z), RING.on_sites(np.eye(2))):
        assert np.abs(vpt.response(model, line, field=field, observables=["mz"]).mz).max() < 1e-9


@pytest.mark.parametrize("omega", [[0, 1, 2], [1e-9, 1, 2]])
@pytest.mark.parametrize("count", [2, 5, 9, 21])
def test_a_basis_that_spans_the_steady_state_adds_none_of_it_at_zero_frequency(count, omega):
    ring, a, drives = vpt.Lattice.chain(3), np.eye(2, k=1), np.linspace(0.3, 1.2, count)
    model, total = vpt.models.bose_hubbard((3,), levels=2), whole(ring.on_sites(a))
    grid = {"Delta": 0.3, "U": 0, "F": drives, "J": 1, "kappa": 1}
    found = vpt.spectrum(model, grid, operators={"a": ring.on_sites(a)}, omega=omega, linear="lu")
    static = whole(-0.3 * ring.on_sites(a.T @ a) - ring.on_bonds(a.T, a) - ring.on_bonds(a, a.T))
    jumps = [qutip.Qobj(whole(ring.at(site, a))) for site in range(3)]
    for drive, values in zip(drives, found.a.values, strict=True):
        full = qutip.liouvillian(qutip.Qobj(static + drive * (total + total.T)), jumps)
        expected = qutip.spectrum(full, [0, -1, -2], [], *map(qutip.Qobj, (total.T, total)), "pi")
        np.testing.assert_allclose(values, expected, 1e-5)


@pytest.mark.parametrize("ranks_per_group", [1, 2])
def test_ranks_agree_with_one_process(ranks_per_group):
    call = """vpt.spectrum(
        vpt.models.bose_hubbard((3,), levels=2),
        dict(Delta=0.3, U=0, F=[0.5, 0.6], J=1, kappa=1),
        operators=dict(
            uniform=vpt.Lattice.chain(3).on_sites(np.eye(2, k=1)),
            wave=vpt.Lattice.chain(3).fourier(2 * np.pi / 3, np.eye(2, k=1)),
        ),
        omega=np.linspace(-3, 3, 21), **solver
        )[["uniform", "wave"]].to_dataarray().values.tolist()"""
    code = f"""
import numpy as np, vpt_hpc as vpt
layouts = [dict(ranks_per_group={ranks_per_group}, linear=linear) for linear in ("lu", "ilu")]
result = [{call} for solver in layouts]
"""
    first, second = result_on_each_rank(code, 2)
    assert first == second
    alone = eval(call, globals(), {"solver": {"method": "pointwise"}})
    np.testing.assert_allclose(first, [alone, alone], atol=1e-6)


def test_bad_input_is_refused():
    model, field = vpt.models.xyz((2, 2)), RING.on_sites(X)
    for wrong, message in [
        ({"observables": ["purity"]}, "not the expectation value"),
        ({"observables": []}, "at least one"),
        ({"field": np.eye(3)}, "The field"),
        ({"omega": [np.nan]}, "NaN"),
        ({"observables": {"omega": field}, "omega": 1}, "clashes"),
    ]:
        with pytest.raises(vpt.InputError, match=message):
            vpt.response(model, XYZ_POINT, **({"field": field, "observables": ["mz"]} | wrong))
    with pytest.raises(vpt.InputError, match="no positions"):
        vpt.Lattice(3).fourier(0, X)
    with pytest.raises(vpt.InputError, match="as 2 real"):
        vpt.Lattice.square((2, 2)).fourier(0, X)
