"""vpt-hpc fit, from the job and the data to the result and its figure."""

import re

import numpy as np
import pytest
import xarray as xr
from command import vpt_hpc
from launch import ROOT, VPT_HPC, run

import vpt_hpc as vpt
from vpt_hpc.jobs.lab.data import read_data
from vpt_hpc.jobs.lab.description import Description
from vpt_hpc.jobs.lab.vocabulary import Vocabulary

pytestmark = pytest.mark.slow

JOB = """\
[model]
name = "kerr"
levels = 8

[parameters]
K = 0
F = { guess = 0.1, min = 0.01, max = 1 }
kappa = { guess = 1.5, min = 0.5 }
"""
DETUNINGS = np.linspace(-2, 2, 9)
AMPLITUDES = 0.125 / (DETUNINGS + 0.5j)
"""⟨a⟩ of a linear resonator with F = 0.125 and kappa = 1."""


def fit_files(folder, job=JOB):
    rows = "".join(f"{x},{a}\n" for x, a in zip(DETUNINGS, AMPLITUDES, strict=True))
    (folder / "fit.toml").write_text(job)
    (folder / "data.csv").write_text("Delta,a\n" + rows)
    return "fit", folder / "fit.toml", folder / "data.csv", "-o", folder / "fit.nc"


def test_a_job_prints_writes_and_draws_its_fit_and_keeps_an_earlier_one(tmp_path):
    words = fit_files(tmp_path)
    done = vpt_hpc(*words)
    assert (done.status, done.err) == (0, "")
    assert "9 values of a" in done.out
    result = xr.load_dataset(tmp_path / "fit.nc")
    assert result.value.values == pytest.approx([0.125, 1], rel=1e-6)
    assert result.a_fit.values == pytest.approx(AMPLITUDES, rel=1e-6)
    assert result.attrs["job"] == JOB
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert vpt_hpc("plot", tmp_path / "fit.nc", "-o", tmp_path / "again.pdf").status == 0
    again = vpt_hpc(*words)
    assert again.status == 2
    assert "--overwrite" in again.err
    assert "is an input" in vpt_hpc(*words[:-1], words[2], "--overwrite").err


MORE = np.linspace(-2, 2, 21)
NOISY = 0.125 / (MORE + 0.5j) + 1e-3 * np.random.default_rng(0).normal(size=42).view(complex)


def table(header, *columns):
    return header + "".join(
        ",".join(map(str, row)) + "\n" for row in zip(MORE, *columns, strict=True)
    )


RAW = {
    "conjugate": (table("Delta,a\n", NOISY.conj()), "data", "conjugate = true"),
    "gain": (table("Delta,a,sigma\n", 0.5j * NOISY, 0 * MORE + 5e-4), "fit", "gain = true"),
    "delay": (table("Delta,a\n", NOISY * np.exp(3j * MORE)), "fit", 'delay = "Delta"'),
    "offset": (table("Delta,a\n", NOISY + 0.1), "fit", "offset = true"),
    "magnitude": (table("Delta,a\n", abs(NOISY)), "fit", 'part = "abs"'),
    "header": (
        table("", NOISY.real, NOISY.imag),
        "data",
        'columns = ["Delta", "a_real", "a_imag"]',
    ),
    "name": (table("freq,a\n", NOISY), "data", 'columns = { Delta = "freq" }'),
    "degrees": (
        table("Delta,|a|,phase\n", abs(NOISY), np.angle(NOISY, deg=True)),
        "data",
        'units = { a_phase = "deg" }',
    ),
    "decibels": (
        table("Delta,a_mag\n", 20 * np.log10(abs(NOISY))),
        "data",
        'units = { a_abs = "dB" }',
    ),
}


@pytest.mark.parametrize(("content", "section", "key"), RAW.values(), ids=RAW)
def test_raw_data_give_the_true_value_with_the_key_that_is_named(
    tmp_path, monkeypatch, content, section, key
):
    monkeypatch.setattr("vpt_hpc.jobs.fit_job.write_figure", lambda *_: None)  # it is slow
    job = JOB.replace("levels = 8", "levels = 5").replace(
        "{ guess = 0.1, min = 0.01, max = 1 }", "0.125"
    )
    words = *fit_files(tmp_path, f"{job}[fit]\nmax_iterations = 12\n"), "--overwrite"
    (tmp_path / "data.csv").write_text(content)
    done = vpt_hpc(*words)
    assert key in done.err and "Converged" not in done.out
    (tmp_path / "fit.toml").write_text(f"{job}[{section}]\n{key}\n")
    done = vpt_hpc(*words)
    assert (done.status, done.err) == (0, "")
    value, error = re.search(r"kappa += (\S+) \+/- (0\.00\d\d)\n", done.out).groups()
    assert len(value) == len(error) and abs(float(value) - 1) < 3 * float(error)
    assert "variance explained" in done.out and ("chi-squared" in done.out) == ("sigma" in content)


def test_the_model_is_a_smooth_curve_under_the_data_with_residuals_below():
    data = xr.DataArray(AMPLITUDES, {"Delta": DETUNINGS}, name="a")
    result = vpt.fit(vpt.models.kerr(8), data, {"K": 0}, guess={"F": 0.1, "kappa": 1.5})
    real, _, left, *_ = vpt.plot(result).axes
    (curve, dots), x = real.lines, real.lines[0].get_xdata()
    assert len(x) > 100 and curve.get_zorder() < dots.get_zorder()
    assert curve.get_ydata() == pytest.approx((0.125 / (x + 0.5j)).real, abs=1e-6)
    assert left.lines[0].get_ydata() == pytest.approx((data - result.a_fit).real)


def test_ranks_print_once_and_an_unfinished_fit_has_status_3(tmp_path):
    done = run([VPT_HPC, *fit_files(tmp_path, JOB + "[fit]\nmax_iterations = 1\n")], ranks=2)
    assert done.returncode == 3
    assert done.stdout.count("Not converged") == done.stderr.count("max_iterations") == 1
    assert not xr.load_dataset(tmp_path / "fit.nc").converged


def test_a_result_and_its_export_are_data(tmp_path):
    known = "Delta = [-1, 0, 0.5, 1]\nF = 0.125\nkappa = 1\n"
    (tmp_path / "job.toml").write_text(JOB[: JOB.index("F = ")] + known)
    vpt_hpc("run", tmp_path / "job.toml", "-o", tmp_path / "job.nc")
    vpt_hpc("export", tmp_path / "job.nc", "-o", tmp_path / "job.csv")
    vocabulary = Vocabulary(["Delta", "K", "F", "kappa"], ["n", "a"], {})
    for name in ("job.nc", "job.csv"):
        data = read_data(tmp_path / name, vocabulary, Description()).data
        result = vpt.fit(vpt.models.kerr(8), data, guess={"F": 0.1, "kappa": 1.5})
        assert result.value.values == pytest.approx([0.125, 1], rel=1e-6)
        assert result.attrs["measurements"] == 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("guess = 0.1", "gues = 0.1", "Did you mean 'guess'"),
        ("K = 0", "K = [0, 1]", "read from the data"),
        ("K = 0", "", "No value for K"),
        ("[model]", '[fit]\noptimiser = "lbfgs"\n[model]', "Did you mean 'optimizer'"),
        ("[model]", '[data]\ndecimal = ";"\n[model]', "decimal in [data]"),
        ("[model]", 'observables = ["n"]\n[model]', "none of the observables n"),
    ],
)
def test_a_mistake_in_the_job_is_named(tmp_path, old, new, message):
    done = vpt_hpc(*fit_files(tmp_path, JOB.replace(old, new)))
    assert done.status == 2
    assert message in done.err
    assert not (tmp_path / "fit.nc").exists()


def test_the_example_data_are_the_cat_with_noise():
    vocabulary = Vocabulary(["Delta_a", "Delta_b"], ["S11"], {})
    data = read_data(ROOT / "examples/cat_fit.csv", vocabulary, Description()).data.S11[::12]
    model = vpt.models.cat((10, 6))
    known = {"g2": 2, "F": 2, "K_a": 0.1, "K_b": 0.3, "chi": 0, "kappa_a": 0.1, "kappa_b": 10}
    points = [known | {"Delta_a": p.Delta_a.item(), "Delta_b": p.Delta_b.item()} for p in data]
    noise = data.values - vpt.sweep(model, points, method="pointwise").S11.values
    assert 0.01 < noise.view(float).std() < 0.03


def test_a_map_is_drawn_with_its_fit_and_history():
    grid = {"Delta": np.linspace(-1, 1, 10), "F": np.linspace(0.01, 0.1, 9)}
    model = vpt.models.kerr(6)
    data = vpt.sweep(model, grid | {"K": 0, "kappa": 1}).n
    result = vpt.fit(model, data, guess={"kappa": 1.4})
    panels = {panel.get_title() or panel.get_ylabel(): panel for panel in vpt.plot(result).axes}
    drawn = panels["fit"].collections[0].get_array().filled()
    assert drawn.ravel() == pytest.approx(result.n_fit.values.T.ravel())
    assert panels["cost"].lines[0].get_ydata() == pytest.approx(result.cost.values)


def stopped(folder, monkeypatch):
    """The words of a fit that was stopped after a few evaluations."""
    words, saved = fit_files(folder), folder / "fit.nc.checkpoint"
    with monkeypatch.context() as patch:
        is_due = lambda _: any(saved.glob("piece-fit-*-000000003-*"))  # noqa: E731
        patch.setattr("vpt_hpc.cli.signals.StopRequest.__call__", is_due)
        done = vpt_hpc(*words)
    assert done.status == 75 and "same command" in done.err
    assert not (folder / "fit.nc").exists()
    return words


def test_a_stopped_fit_goes_on_from_its_best_values_on_more_ranks(tmp_path, monkeypatch):
    done = run([VPT_HPC, *stopped(tmp_path, monkeypatch)], ranks=2)
    assert done.returncode == 0 and done.stdout.count("Resuming") == 1
    resumed = xr.load_dataset(tmp_path / "fit.nc")
    assert not (tmp_path / "fit.nc.checkpoint").exists()
    assert vpt_hpc(*fit_files(tmp_path), "--overwrite").status == 0
    fresh = xr.load_dataset(tmp_path / "fit.nc")
    assert resumed.value.values == pytest.approx([0.125, 1], rel=1e-6)
    assert resumed.history.values[0] == pytest.approx(fresh.history.values[2])


def test_a_fit_that_changed_since_its_stop_starts_from_its_guesses(tmp_path, monkeypatch):
    stopped(tmp_path, monkeypatch)
    assert vpt_hpc(*fit_files(tmp_path, JOB.replace("1.5", "1.2"))).status == 0
    assert xr.load_dataset(tmp_path / "fit.nc").history.values[0] == pytest.approx([0.1, 1.2])


def test_a_refused_fit_leaves_no_checkpoint(tmp_path):
    assert vpt_hpc(*fit_files(tmp_path, JOB + '[fit]\noptimizer = "none"\n')).status == 2
    assert not (tmp_path / "fit.nc.checkpoint").exists()


def test_the_plan_of_a_fit_names_the_solver_that_runs(tmp_path):
    _, job, data, *_ = words = fit_files(tmp_path)
    assert "its data" in vpt_hpc("plan", job).err
    plan = vpt_hpc("plan", job, data)
    assert plan.status == vpt_hpc(*words).status == 0
    ran = xr.load_dataset(tmp_path / "fit.nc").attrs
    assert f"{ran['linear'].upper()}, method {ran['method']}" in plan.out
    assert "64 in the steady-state sector" in plan.out
