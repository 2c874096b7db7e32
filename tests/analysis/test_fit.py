"""Fits against closed forms, and against SciPy's fit of the same closed forms."""

import numpy as np
import pytest
import xarray as xr
from launch import result_on_each_rank
from scipy.optimize import curve_fit

import vpt_hpc as vpt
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
    cold, warm = (
        Misfit(model, points, ["Jx"], Options("multipoint", linear), context) for _ in "12"
    )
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
