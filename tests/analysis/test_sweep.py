import numpy as np
import pytest
import qutip
import scipy.sparse as sp
import xarray as xr
from oracles import kerr_photons, xyz_state

import vpt_hpc as vpt

SQUARE = [(0, 1), (2, 3), (0, 2), (1, 3)]


def xyz_grid(points):
    axis = np.linspace(0, 2, points)
    return {"Jx": axis, "Jy": axis, "Jz": 1, "gamma": 1}


@pytest.mark.parametrize("linear", ["lu", "ilu"])
@pytest.mark.parametrize("method", ["multipoint", "vpt", "pt", "pointwise"])
def test_every_method_meets_the_tolerance_on_the_full_liouvillian(method, linear):
    grid = {"Jx": np.linspace(0.8, 1, 7), "Jy": np.linspace(1, 1.2, 7), "Jz": 1, "gamma": 1}
    data = vpt.sweep(
        vpt.models.xyz((2, 2)), grid, method=method, linear=linear, tol=1e-7, keep_states=True
    )

    assert data.converged.all()
    assert data.anchor.all() == (method == "pointwise")
    sigmas = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    x, y, z = ([qutip.expand_operator(s, [2] * 4, i) for i in range(4)] for s in sigmas)
    for index in np.ndindex(7, 7):
        point = data.isel(Jx=index[0], Jy=index[1])
        couplings = (point.Jx.item(), x), (point.Jy.item(), y), (1, z)
        hamiltonian = sum(J * s[i] * s[j] for J, s in couplings for i, j in SQUARE)
        full = qutip.liouvillian(hamiltonian, [(x[i] - 1j * y[i]) / 2 for i in range(4)])
        state = qutip.Qobj(point.state.values, dims=hamiltonian.dims)
        assert state.tr() == pytest.approx(1, abs=1e-12)
        assert point.residual.item() == pytest.approx(full(state).norm("fro"), abs=1e-13)
        assert point.residual <= 1e-7


def test_each_refinement_of_the_method_needs_fewer_anchors():
    grid = {"Delta": np.linspace(-40, 20, 601), "K": 10, "F": 10, "kappa": 1}
    methods = "pt", "vpt", "multipoint"
    pt, variational, multipoint = (
        vpt.sweep(vpt.models.kerr(15), grid, method=m, order=12).anchors for m in methods
    )
    assert pt > variational > multipoint


@pytest.mark.slow
def test_the_phase_diagram_matches_direct_solves():
    model = vpt.models.xyz((3, 3))
    data = vpt.sweep(model, xyz_grid(61), tol=1e-7)
    assert data.converged.all()
    assert data.anchors < 1200
    rows, columns = xr.DataArray(
        np.random.default_rng(0).integers(61, size=(2, 10)), dims=["axis", "point"]
    )
    sample = data.isel(Jx=rows, Jy=columns)
    points = [
        xyz_grid(1) | {"Jx": x, "Jy": y}
        for x, y in zip(sample.Jx.values, sample.Jy.values, strict=True)
    ]
    direct = vpt.sweep(model, points, method="pointwise", linear="lu", tol=1e-12)
    assert sample.mz.values == pytest.approx(direct.mz.values, abs=1e-6)


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_runs_are_reproducible(linear):
    first, second = (
        vpt.sweep(vpt.models.xyz((2, 3)), xyz_grid(15), linear=linear) for _ in range(2)
    )
    xr.testing.assert_equal(first, second)


def test_a_grid_has_any_dimension_in_the_order_given():
    grid = {"gamma": [0.5, 1, 2], "Jz": [1, -1], "Jx": 0.9, "Jy": np.linspace(0, 2, 9)}
    data = vpt.sweep(vpt.models.xyz((2, 2)), grid, observables=["purity"])
    assert data.purity.dims == ("gamma", "Jz", "Jy")
    expected = xyz_state(4, SQUARE, Jx=0.9, Jy=1.5, Jz=-1, gamma=2).purity()
    assert data.purity.sel(gamma=2, Jz=-1, Jy=1.5).item() == pytest.approx(expected, abs=1e-7)


def test_scattered_points():
    random = np.random.default_rng(1)
    points = [
        {"Delta": d, "K": 2, "F": f, "kappa": 1}
        for d, f in random.uniform((-4, 0), (2, 2), (300, 2))
    ]
    data = vpt.sweep(vpt.models.kerr(20), points, method="multipoint")
    assert data.anchors < 30
    assert data.n.values == pytest.approx([kerr_photons(**point) for point in points], abs=1e-6)


@pytest.mark.parametrize(
    "convert", [qutip.Qobj.full, lambda q: sp.coo_matrix(q.full()), qutip.Qobj.copy]
)
def test_function_coefficients_and_non_hermitian_terms(convert):
    a = qutip.destroy(14)
    model = vpt.Model(
        [
            ("Delta", convert(a.dag() * a)),
            (lambda F, phi: F * np.exp(1j * phi), convert(a.dag())),
            (lambda F, phi: F * np.exp(-1j * phi), convert(a)),
        ],
        [convert(2 * a)],
    )
    grid = {"Delta": 1, "F": np.linspace(0, 1, 6), "phi": np.linspace(0, 6, 13)}
    data = vpt.sweep(model, grid, observables={"a": convert(a)})
    expected = -1j * data.F * np.exp(1j * data.phi) / (2 + 1j)
    assert data.a.values == pytest.approx(expected.values, abs=1e-7)


def test_states_keep_their_tensor_structure():
    a, lowering = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.sigmam()
    hamiltonian = a.dag() * lowering + lowering.dag() * a + 0.2 * (a + a.dag())
    state = vpt.steady_state(vpt.Model(hamiltonian, [a, lowering]))
    expected = qutip.steadystate(hamiltonian, [a, lowering])
    assert state.to_qutip().dims == [[6, 2], [6, 2]]
    assert (state.to_qutip([1]) - expected.ptrace(1)).norm() < 1e-9


@pytest.mark.parametrize(("linear", "tol"), [("lu", 1e-4), ("lu", 1e-7), ("ilu", 1e-6)])
def test_the_error_estimate_tracks_the_true_error_across_the_kerr_transition(linear, tol):
    fixed = {"K": 0.5, "F": 4, "kappa": 1}
    grid = {"Delta": np.linspace(-8, -2, 121), **fixed}
    data = vpt.sweep(vpt.models.kerr(50), grid, linear=linear, tol=tol)
    errors = abs(data.n - [kerr_photons(Delta, **fixed) for Delta in data.Delta.values])
    assert data.converged.all()
    assert (errors <= 3 * data.n_error + 1e-12).all()
    # Where the gap closes, both grow far beyond the residual, and by a like factor.
    closing, open_gap = {"Delta": slice(-6, -4.5)}, {"Delta": slice(-3, -2)}
    for amplification in (errors / data.residual, data.n_error / data.residual):
        assert amplification.sel(closing).median() > 100 * amplification.sel(open_gap).median()
    assert (data.n_error / errors).sel(closing).min() < 300


def test_an_unreachable_tolerance_is_flagged_with_its_cause():
    with pytest.warns(vpt.AccuracyWarning, match="rounding error. Raise tol"):
        data = vpt.sweep(vpt.models.xyz((2, 2)), xyz_grid(1) | {"Jy": [0.5, 1.2]}, tol=1e-19)
    assert not data.converged.any()
    assert data.mz.isnull().all()
