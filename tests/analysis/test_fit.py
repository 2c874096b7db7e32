"""Fits against closed forms, and against SciPy's fit of the same closed forms."""

import re

import numpy as np
import pytest
import xarray as xr
from launch import result_on_each_rank
from scipy.optimize import curve_fit

import vpt_hpc as vpt
from vpt_hpc.analysis.fitting.calibration import Calibration
from vpt_hpc.analysis.fitting.measurements import Measurements
from vpt_hpc.analysis.fitting.misfit import Misfit
from vpt_hpc.parallel import Team
from vpt_hpc.runtime.driver import Context
from vpt_hpc.runtime.options import Options
from vpt_hpc.runtime.plan import Resources

pytestmark = pytest.mark.filterwarnings("error::vpt_hpc.AccuracyWarning", "ignore:The top level")
X, UP, DOWN = np.array([[0, 1], [1, 0]]), np.diag([1, 0]), np.array([[0, 0], [1, 0]])
OBSERVABLES = {"p": UP, "s": DOWN}
QUBIT = vpt.Model([("Delta", UP), ("F", X)], [("gamma", DOWN)], observables=OBSERVABLES)
DETUNINGS, GUESS = np.linspace(-4, 4, 41), {"F": 0.9, "gamma": 0.7}
BOTH = pytest.mark.parametrize("optimizer", ["least_squares", "lbfgs"])


def population(Delta, F, gamma):
    return F**2 / (Delta**2 + gamma**2 / 4 + 2 * F**2)


def coherence(Delta, F, gamma):
    return -(Delta + 0.5j * gamma) * population(Delta, F, gamma) / F


def measured(values, name="p"):
    return xr.DataArray(values, {"Delta": DETUNINGS}, name=name)


NOISE = np.random.default_rng(1).normal(size=(2, 41))
NOISY = measured(population(DETUNINGS, 0.6, 1.2) + 0.01 * NOISE[0])


@BOTH
def test_values_and_covariance_are_those_of_a_weighted_fit_with_gaps(optimizer):
    sigma, data = np.linspace(1, 3, 41), NOISY.copy()
    data[5:9] = np.nan
    weights, used = sigma**-2, np.isfinite(data.values)
    data[20], weights[20], used[20] = 99, 0, False
    values, covariance = curve_fit(population, DETUNINGS[used], data[used], [1, 1], sigma[used])
    result = vpt.fit(QUBIT, data, guess=GUESS, weights=weights, optimizer=optimizer)
    assert result.converged
    assert np.all(abs(result.value - values) < 0.02 * result.standard_error)
    assert result.covariance.values == pytest.approx(covariance, rel=0.01)
    assert result.p_fit[used].values == pytest.approx(
        population(DETUNINGS[used], *result.value.values)
    )
    assert result.history[0].values.tolist() == list(GUESS.values())
    assert np.all(np.diff(result.cost) < 0)


def test_complex_data_count_twice():
    data = measured(coherence(DETUNINGS, 0.6, 1.2) + 0.01 * (NOISE[0] + 1j * NOISE[1]), "s")
    values, covariance = curve_fit(
        lambda x, *p: coherence(x, *p).view(float), DETUNINGS, data.values.view(float), [1, 1]
    )
    result = vpt.fit(QUBIT, data, guess=GUESS, optimizer="lbfgs")
    assert np.all(abs(result.value - values) < 0.02 * result.standard_error)
    assert result.covariance.values == pytest.approx(covariance, rel=0.01)


@pytest.mark.parametrize("part", ["real", "imag", "abs"])
def test_one_part_of_a_complex_observable_is_enough(part):
    data = measured(getattr(np, part)(coherence(DETUNINGS, 0.6, 1.2)), "s")
    result = vpt.fit(QUBIT, data, guess=GUESS, part=part)
    assert result.value.values == pytest.approx([0.6, 1.2], rel=1e-6)


@BOTH
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_several_observables_at_scattered_points_in_any_unit(unit, optimizer):
    detunings, drives = np.random.default_rng(0).uniform(0.2, 2, (2, 15))
    data = xr.Dataset(
        {
            n: ("shot", f(detunings, drives, 1.2))
            for n, f in {"p": population, "s": coherence}.items()
        },
        {"Delta": ("shot", detunings * unit), "F": ("shot", drives * unit)},
    )
    result = vpt.fit(QUBIT, data, guess={"gamma": 3 * unit}, optimizer=optimizer)
    assert result.value.item() == pytest.approx(1.2 * unit, rel=1e-6)


@BOTH
def test_a_bound_holds_and_is_reported(optimizer):
    with pytest.warns(vpt.AccuracyWarning, match="A bound holds gamma"):
        result = vpt.fit(
            QUBIT, NOISY, guess=GUESS, bounds={"gamma": (None, 1)}, optimizer=optimizer
        )
    drive = curve_fit(lambda x, F: population(x, F, 1), DETUNINGS, NOISY, [1])[0].item()
    assert result.converged
    assert result.value.values == pytest.approx([drive, 1], rel=1e-3)


@BOTH
def test_a_step_to_a_negative_rate_is_taken_back(optimizer):
    model = vpt.Model([], [("gamma", DOWN), ("pump", DOWN.T)], observables={"p": UP})
    pumps = np.array([1.0, 2, 3])
    data = xr.DataArray(pumps / (pumps + 0.05), {"pump": pumps}, name="p")
    result = vpt.fit(model, data, guess={"gamma": 20}, optimizer=optimizer)
    assert result.value.item() == pytest.approx(0.05, rel=1e-6)


@BOTH
def test_parameters_that_the_data_do_not_determine_are_named(optimizer):
    drive = [
        (lambda F, phi: F * np.exp(1j * phi), DOWN),
        (lambda F, phi: F / np.exp(1j * phi), DOWN.T),
    ]
    model = vpt.Model([("Delta", UP), *drive], [("g1", DOWN), ("g2", DOWN)], observables={"p": UP})
    guess = {"F": 0.9, "phi": 0.3, "g1": 0.4, "g2": 0.5}
    with pytest.warns(vpt.AccuracyWarning, match="do not determine phi, g1, g2:"):
        result = vpt.fit(model, NOISY, guess=guess, optimizer=optimizer)
    values, covariance = curve_fit(population, DETUNINGS, NOISY, [1, 1])
    assert result.value[0] == pytest.approx(values[0], rel=1e-3)
    assert result.standard_error.values == pytest.approx(
        [covariance[0, 0] ** 0.5, *[np.inf] * 3], 0.01
    )


RAW = {"gain": 0.3 - 0.4j, "offset": 0.02 + 0.05j, "delay": 2.7}


def raw(Delta, F, gamma, gain, offset, delay):
    return gain * np.exp(1j * delay * Delta) * coherence(Delta, F, gamma) + offset


@BOTH
def test_gain_offset_and_delay_need_no_guess_and_match_a_fit_of_the_closed_form(optimizer):
    data = measured(raw(DETUNINGS, 0.6, 1.2, **RAW) + 1e-3 * (NOISE[0] + 1j * NOISE[1]), "s")
    values, covariance = curve_fit(
        lambda x, F, a, b, c, d, t: raw(x, F, 1.2, a + 1j * b, c + 1j * d, t).view(float),
        DETUNINGS,
        data.values.view(float),
        [0.6, 0.3, -0.4, 0.02, 0.05, 2.7],
    )
    asked = {"gain": True, "offset": True, "delay": "Delta", "optimizer": optimizer}
    result = vpt.fit(QUBIT, data, {"gamma": 1.2}, guess={"F": 0.9}, sigma=1e-3, **asked)
    assert result.parameter.values.tolist()[1::2] == ["s_gain_real", "s_offset_real", "s_delay"]
    assert np.all(abs(result.value - values) < 0.02 * result.standard_error)
    assert result.standard_error.values == pytest.approx(covariance.diagonal() ** 0.5, rel=0.01)
    assert 0.5 < result.reduced_chi_squared < 1.3
    assert result.sizes["curve_Delta"] >= 200
    truth = raw(result.curve_Delta.values, 0.6, 1.2, **RAW)
    assert result.s_curve.values == pytest.approx(truth, abs=1e-3)


def test_real_data_have_a_real_gain_and_offset():
    data = measured(7e-9 * population(DETUNINGS, 0.6, 1.2) - 2e-9)
    result = vpt.fit(QUBIT, data, {"gamma": 1.2}, guess={"F": 0.9}, gain=True, offset=True)
    assert result.value.values == pytest.approx([0.6, 7e-9, -2e-9], rel=1e-5)


def test_a_parameter_that_only_scales_the_data_is_lost_in_the_gain():
    cavity, data = vpt.models.kerr(6), measured(0.05 / (DETUNINGS + 0.5j), "a")
    with pytest.warns(vpt.AccuracyWarning, match="do not determine F, a_gain_real:"):
        result = vpt.fit(cavity, data, {"K": 0}, guess={"F": 0.01, "kappa": 2}, gain=True)
    assert result.value[1] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (coherence(DETUNINGS, 0.6, 1.2).conj(), {}, "conjugate data fit far better"),
        (raw(DETUNINGS, 0.6, 1.2, 1j, 0, 2).conj(), {"gain": True, "delay": "Delta"}, "conjugate"),
        (raw(DETUNINGS, 0.6, 1.2, 2j, 0, 0), {}, "gain = true"),
        (raw(DETUNINGS, 0.6, 1.2, 1, 0.03, 0), {"gain": True}, "fit: offset = true"),
        (coherence(DETUNINGS, 0.6, 1.2) + 0.01 * NOISE[0], {"sigma": 1e-3}, "chi-squared [1-9]"),
    ],
)
def test_a_poor_fit_says_so_and_what_to_try(values, options, message):
    with pytest.warns(vpt.AccuracyWarning) as caught:
        data = measured(values, "s").to_dataset().assign(remark="text")
        result = vpt.fit(QUBIT, data, {"gamma": 1.2}, guess={"F": 0.9}, **options)
    assert any(re.search(f"The fit is poor.*{message}", str(w.message)) for w in caught)
    assert result.goodness.startswith("poor")


def test_the_measures_of_goodness_are_the_usual_ones():
    result = vpt.fit(QUBIT, NOISY, guess=GUESS, sigma=0.01)
    left = (NOISY - population(DETUNINGS, *result.value.values)).values
    assert result.reduced_chi_squared == pytest.approx(left @ left / 0.01**2 / 39)
    assert result.variance_explained == pytest.approx(1 - left @ left / 41 / NOISY.var().item())
    assert np.isnan(vpt.fit(QUBIT, NOISY, guess=GUESS).reduced_chi_squared)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(vpt.AccuracyWarning, match="not converged: it reached max_iterations = 1"):
        result = vpt.fit(QUBIT, NOISY, guess=GUESS, max_iterations=1)
    assert not result.converged
    assert result.sizes["iteration"] == 2


def test_a_guess_with_no_steady_state_is_an_error():
    with pytest.raises(vpt.SolveError, match=r"cannot start.*nothing is damped"):
        vpt.fit(QUBIT, NOISY, guess={"F": 1, "gamma": 0})


@pytest.mark.parametrize(("linear", "work"), [("lu", "linear_solves"), ("ilu", "iterations")])
def test_a_later_step_reuses_the_bases_and_finds_the_same(linear, work):
    model, data = vpt.models.xyz((2, 2)), xr.DataArray(np.zeros(41), {"Jy": DETUNINGS / 4 + 1})
    points = Measurements(model, data, {"Jz": 1, "gamma": 1}, ["Jx"], ["mz"], None, None)
    context = Context(Team(), Resources.of(Team()))
    plain = Calibration(points, False, False, None)
    cold, warm = (Misfit(plain, ["Jx"], Options("multipoint", linear), context) for _ in "12")
    warm(np.array([0.93001]))
    warm.counts.clear()
    found, expected = warm(np.array([0.93])), cold(np.array([0.93]))
    assert warm.counts[work] < 0.7 * cold.counts[work]
    assert found.jacobian == pytest.approx(expected.jacobian, abs=1e-6)


@BOTH
@pytest.mark.slow
def test_the_cat_is_recovered_from_noise(optimizer):
    model, truth = vpt.models.cat((6, 3)), {"g2": 2, "F": 2, "K_a": 0.1}
    known = {"K_b": 0.3, "chi": 0, "kappa_a": 0.1, "kappa_b": 10}
    grid = {"Delta_a": np.linspace(-5, 5, 7), "Delta_b": np.linspace(-10, 10, 5)}
    noise = 0.02 * np.random.default_rng(0).normal(size=(7, 10)).view(complex)
    data = vpt.sweep(model, grid | truth | known).S11 + noise
    result = vpt.fit(model, data, guess={"g2": 1.4, "F": 2.6, "K_a": 0.25}, optimizer=optimizer)
    assert np.all(abs(result.value - list(truth.values())) < 3 * result.standard_error)
    assert np.all(result.standard_error < [0.05, 0.1, 0.01])
    assert result.attrs["iterations"] <= 15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guess": {}}, "guess must give"),
        ({"guess": {"F": 1}}, "No value for gamma"),
        ({"guess": GUESS | {"F": np.nan}}, "finite number"),
        ({"guess": GUESS | {"Delta": 0}}, "varies in the data"),
        ({"parameters": {"F": 1}}, "both known and to be fitted"),
        ({"parameters": {"Delta": 1}}, "the data have other values"),
        ({"bounds": {"F": (1, 2)}}, "outside its bounds"),
        ({"bounds": {"F": (2, 0)}}, "the lower first"),
        ({"bounds": {"Delta": (0, 1)}}, "Unknown fitted parameter"),
        ({"weights": 1, "sigma": 1}, "not both"),
        ({"sigma": {}}, "nothing for 'p'"),
        ({"sigma": 0}, "above zero"),
        ({"gain": 0.5}, "true or false"),
        ({"delay": "F"}, "Unknown swept frequency"),
        ({"delay": "Delta"}, "these data have none"),
        ({"weights": -1}, "not negative"),
        ({"weights": [1, 2]}, "fit the data's shape"),
        ({"optimizer": "bfgs"}, "Did you mean 'lbfgs'"),
        ({"data": NOISY.values}, "must be an xarray"),
        ({"data": NOISY.rename("s")}, "its data are real"),
        ({"data": NOISY * 1j}, "are complex, but the observable is real"),
        ({"data": NOISY * np.inf}, "finite numbers"),
        ({"data": NOISY * np.nan}, "0 measured number"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.fit(QUBIT, **{"data": NOISY, "guess": GUESS} | changes)


def test_ranks_find_the_same_fit():
    code = """
        import numpy as np, vpt_hpc as vpt
        model = vpt.models.xyz((2, 2))
        data = vpt.sweep(model, {"Jx": 0.9, "Jy": np.linspace(0, 2, 9), "Jz": 1, "gamma": 1.3}).mz
        result = [
            vpt.fit(model, data, guess={"Jx": 0.8, "gamma": 1}, **solver).value.values.tolist()
            for solver in ({}, {"linear": "ilu", "ranks_per_group": 2})
        ]
    """
    first, second = result_on_each_rank(code, 2)
    assert first == second
    assert np.array(first) == pytest.approx(np.tile([0.9, 1.3], (2, 1)), rel=1e-5)
