"""Functions of observables and of ρ, and lists, wherever an observable is taken."""

import math

import numpy as np
import pandas as pd
import pytest
import qutip
import xarray as xr
from command import run_text, vpt_hpc
from spectra_oracles import whole

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("error::vpt_hpc.AccuracyWarning")

A = qutip.destroy(8)
CAVITY = vpt.Model([("Delta", -A.dag() * A), ("F", A + A.dag())], [("kappa", A)])
DETUNINGS = np.linspace(-2, 2, 45)
REFLECTION = {
    "S11": lambda field, kappa, F, scale: scale * (1 - 1j * kappa * field / F),
    "field": A,
}
METHODS = pytest.mark.parametrize("method", ["auto", "multipoint"])


def reflection(Delta, kappa, scale):
    return scale * (1 - kappa / (kappa / 2 - 1j * Delta))


@METHODS
def test_a_function_of_observables_and_a_parameter_of_its_own(method):
    grid = {"Delta": DETUNINGS, "F": 1e-3, "kappa": 1, "scale": [1, 3]}
    data = vpt.sweep(CAVITY, grid, observables=REFLECTION, method=method)
    wrong_by = np.abs(data.S11 - reflection(data.Delta, 1, data.scale))
    assert (wrong_by <= data.S11_error + 1e-14).all() and (data.S11_error < 3e-4).all()


def test_a_function_written_for_single_numbers():
    observables = {"n": A.dag() * A, "dB": lambda n: 10 * math.log10(n) if n < 0.01 else -20}
    data = vpt.sweep(CAVITY, {"Delta": DETUNINGS, "F": 0.1, "kappa": 1}, observables=observables)
    assert data.dB.values == pytest.approx(np.minimum(10 * np.log10(data.n.values), -20))


@METHODS
def test_zero_over_zero_is_no_number_and_says_so(method):
    grid = {"Delta": 0, "F": [0, 0.01], "K": 0, "kappa": 1}
    with pytest.warns(vpt.AccuracyWarning, match="g2 is not a number at 1 of 2 points"):
        data = vpt.sweep(vpt.models.kerr(8), grid, observables=["g2"], method=method)
    assert np.isnan(data.g2[0]) and data.g2[1] == pytest.approx(1, rel=1e-4)


def test_g2_is_measured_only_when_listed():
    assert "g2" not in vpt.sweep(vpt.models.kerr(8), {"Delta": 0, "F": 0.1, "K": 0, "kappa": 1})


@METHODS
def test_a_function_of_rho_gets_a_qobj_with_its_tensor_structure(method):
    lower = [qutip.sigmam() & qutip.qeye(2), qutip.qeye(2) & qutip.sigmam()]
    drive, coupling = sum(s + s.dag() for s in lower), qutip.sigmaz() & qutip.sigmaz()
    observables = {"negativity": lambda rho: qutip.negativity(rho, 0)}
    drives = np.linspace(0.5, 3, 8)
    model = vpt.Model([3 * coupling, ("F", drive)], lower)
    data = vpt.sweep(model, {"F": drives}, observables=observables, method=method)
    exact = [
        qutip.negativity(qutip.steadystate(3 * coupling + F * drive, lower), 0) for F in drives
    ]
    assert max(exact) > 1e-3 and data.negativity.values == pytest.approx(exact, rel=1e-4, abs=1e-12)


CHAIN = vpt.Lattice.chain(3, periodic=False)
EDGE_DRIVEN = vpt.Model(
    [("F", CHAIN.at(0, qutip.sigmax())), CHAIN.on_bonds(qutip.sigmax(), qutip.sigmax())],
    [CHAIN.on_sites(qutip.sigmam())],
)
PROFILE = {"z": [CHAIN.at(site, qutip.sigmaz()) for site in range(3)]}


@METHODS
def test_a_list_is_one_variable_that_a_function_can_take(method):
    observables = PROFILE | {"spread": lambda z: max(z) - min(z)}
    data = vpt.sweep(EDGE_DRIVEN, {"F": [0.5, 1]}, observables=observables, method=method)
    assert data.z.dims == data.z_error.dims == ("F", "z_index")
    state = vpt.steady_state(EDGE_DRIVEN, {"F": 1})
    exact = [np.trace(whole(z) @ state.density_matrix()).real for z in PROFILE["z"]]
    assert data.z[1].values == pytest.approx(exact) == state.expect(PROFILE["z"])
    assert data.spread[1] == pytest.approx(np.ptp(exact))


def test_gradients_of_a_function_and_of_a_list():
    grid, step = {"Delta": DETUNINGS, "F": 1e-3, "kappa": 1, "scale": 2}, 1e-6
    observables = REFLECTION | {"both": ["purity", A.dag() * A]}
    data = vpt.gradient(CAVITY, grid, wrt=["kappa", "scale"], observables=observables)
    slope = (reflection(DETUNINGS, 1 + step, 2) - reflection(DETUNINGS, 1 - step, 2)) / 2 / step
    assert data.S11_gradient.sel(wrt="kappa").values == pytest.approx(slope, rel=1e-5)
    assert data.S11_gradient.sel(wrt="scale").values == pytest.approx(data.S11.values / 2)
    photons = data.both_gradient.sel(wrt="kappa", both_index=1).values
    assert photons == pytest.approx(-0.5e-6 / (DETUNINGS**2 + 0.25) ** 2, rel=1e-4, abs=0)


@pytest.mark.parametrize("solver", [{}, {"linear": "ilu"}, {"method": "pointwise"}], ids=str)
def test_the_gradient_of_g2_at_weak_drive(solver):
    grid = {"Delta": DETUNINGS, "F": 1e-5, "K": 3, "kappa": 1}
    data = vpt.gradient(vpt.models.kerr(6), grid, wrt="K", observables=["g2"], **solver)
    exact = -(DETUNINGS**2 + 0.25) * (DETUNINGS + 1.5) / ((DETUNINGS + 1.5) ** 2 + 0.25) ** 2
    assert data.g2_gradient.values[:, 0] == pytest.approx(exact, rel=1e-4, abs=1e-5)


def test_a_function_and_its_own_parameter_are_fitted():
    data = xr.DataArray(reflection(DETUNINGS, 0.7, 1.3), coords={"Delta": DETUNINGS}, name="S11")
    guess = {"kappa": 1, "scale": 1}
    result = vpt.fit(CAVITY, data, {"F": 1e-3}, guess=guess, observables=REFLECTION)
    assert result.value.values == pytest.approx([0.7, 1.3], rel=1e-6)


def test_g2_is_fitted_at_weak_drive():
    g2 = (DETUNINGS**2 + 0.25) / ((DETUNINGS + 1.5) ** 2 + 0.25)
    data = xr.DataArray(g2, coords={"Delta": DETUNINGS}, name="g2")
    result = vpt.fit(vpt.models.kerr(6), data, {"F": 1e-5, "kappa": 1}, guess={"K": 2.5})
    assert result.value.item() == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"x": lambda y: y, "y": lambda x: x}, "functions of each other"),
        ({"n": A, "x": lambda m: m}, "No value for m"),
        ({"n": A, "x": lambda rho, n: n}, "both rho and other observables"),
        ({"x": lambda rho: rho.nothing}, "fails with AttributeError"),
        ({"x": lambda rho: rho}, "must return a number"),
        ({"x": [[A, A], A]}, "flat list"),
        ({"x": [A, A], "x_index": A}, "clashes"),
    ],
)
def test_a_bad_observable_is_refused_before_solving(observables, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.sweep(CAVITY, {"Delta": 0, "F": 0.1, "kappa": 1}, observables=observables)


MODEL_FILE = """\
import qutip
import vpt_hpc as vpt

a = qutip.destroy(6)
model = vpt.Model(
    [("Delta", -a.dag() * a), ("F", a + a.dag())],
    [("kappa", a)],
    observables={
        "field": a,
        "S11": lambda field, kappa, F, scale: scale * (1 - 1j * kappa * field / F),
        "p": [qutip.fock_dm(6, n) for n in range(3)],
        "vacuum": lambda rho: rho[0, 0].real,
    },
)
"""
JOB = """\
observables = ["S11", "p", "vacuum"]
[model]
file = "cavity.py"
[parameters]
Delta = { start = -2.0, stop = 2.0, points = 11 }
F = 1e-3
kappa = 0.7
scale = 1.3
[solver]
rtol = 1e-6
"""


def test_all_kinds_go_from_a_model_file_to_csv_a_figure_and_a_fit(tmp_path):
    (tmp_path / "cavity.py").write_text(MODEL_FILE)
    assert run_text(tmp_path, JOB).status == 0
    assert vpt_hpc("export", tmp_path / "job.nc", "-o", tmp_path / "job.csv").status == 0
    table = pd.read_csv(tmp_path / "job.csv")
    photons = 1e-6 / (table.Delta**2 + 0.35**2)
    assert table["p[2]"].values == pytest.approx(photons**2 / 2, rel=1e-4, abs=0)
    assert (table["p_error[2]"] < 1e-6 * table["p[2]"]).all()
    assert table.vacuum.values == pytest.approx(np.exp(-photons), rel=1e-12)
    assert table.S11_imag.values == pytest.approx(reflection(table.Delta.values, 0.7, 1.3).imag)

    panels = vpt.plot(xr.load_dataset(tmp_path / "job.nc")).axes
    assert [len(panel.get_legend_handles_labels()[1]) for panel in panels] == [0, 0, 3, 0]

    table[["Delta", "S11_real", "S11_imag"]].to_csv(tmp_path / "data.csv", index=False)
    known = "F = 1e-3\nkappa = { guess = 1.0 }\nscale = { guess = 1.0 }\n"
    (tmp_path / "fit.toml").write_text(f'[model]\nfile = "cavity.py"\n[parameters]\n{known}')
    done = vpt_hpc("fit", tmp_path / "fit.toml", tmp_path / "data.csv", "-o", tmp_path / "fit.nc")
    assert done.status == 0, done.err
    assert xr.load_dataset(tmp_path / "fit.nc").value.values == pytest.approx([0.7, 1.3], rel=1e-6)


def test_a_changed_function_makes_another_job(tmp_path):
    (tmp_path / "cavity.py").write_text(MODEL_FILE)
    assert run_text(tmp_path, JOB).status == 0
    (tmp_path / "cavity.py").write_text(MODEL_FILE.replace("1 - 1j", "1 + 1j"))
    assert "another job" in run_text(tmp_path, JOB).err


def test_an_edit_that_only_small_values_feel_makes_another_job(tmp_path):
    def edited(dark_counts):
        extra = f'"counts": lambda p: p[1] + {dark_counts},\n        "vacuum"'
        (tmp_path / "cavity.py").write_text(MODEL_FILE.replace('"vacuum"', extra))
        return run_text(tmp_path, JOB.replace('"S11"', '"counts"'))

    assert edited(1e-19).status == 0
    assert "another job" in edited(1e-18).err


def test_the_diagonal_of_rho_keeps_small_populations():
    observables = {"p2": lambda rho: rho.diag()[2]}
    data = vpt.sweep(CAVITY, {"Delta": 0, "F": 1e-4, "kappa": 1}, observables=observables)
    assert data.p2.item() == pytest.approx(8e-16, rel=1e-4, abs=0)


def test_a_default_cannot_hide_a_parameter():
    observables = {"n": A.dag() * A, "flux": lambda n, kappa=1: kappa * n}
    with pytest.raises(vpt.InputError, match="has a default for kappa"):
        vpt.sweep(CAVITY, {"Delta": 0, "F": 0.1, "kappa": [1, 2]}, observables=observables)


@METHODS
def test_a_function_that_cancels_is_right_or_warns(method):
    atom = vpt.Model([("F", qutip.sigmax())], [qutip.sigmam()])
    asked = {"observables": {"z": qutip.sigmaz(), "up": lambda z: (1 + z) / 2}, "method": method}
    drives = np.geomspace(1e-5, 1e-4, 9)
    data = vpt.sweep(atom, {"F": drives}, **asked)
    assert data.up.values == pytest.approx(4 * drives**2, rel=1e-4, abs=0)
    with pytest.warns(vpt.AccuracyWarning, match="up misses rtol"):
        vpt.sweep(atom, {"F": 2e-7}, **asked)


@METHODS
def test_a_function_of_values_below_the_floor(method):
    observables = {"n": A.dag() * A, "G3": A.dag() ** 3 * A**3, "g3": lambda G3, n: G3 / n**3}
    grid = {"Delta": DETUNINGS, "F": 1e-6, "kappa": 1}
    data = vpt.sweep(CAVITY, grid, observables=observables, method=method)
    assert data.g3.values == pytest.approx(1, rel=1e-4)
