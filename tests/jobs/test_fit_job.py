"""vpt-hpc fit, and data files as labs save them."""

import numpy as np
import pytest
import xarray as xr
from command import vpt_hpc
from launch import ROOT, VPT_HPC, run

import vpt_hpc as vpt
from vpt_hpc.jobs.fit_plot import plot_fit
from vpt_hpc.jobs.lab_data import Vocabulary, read_data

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
CLEAN = "Delta,a_real,a_imag\n-1.5,0.25,-0.001\n0,,\n2,-1200.5,0.125\n"


def fit_files(folder, job=JOB):
    rows = "".join(f"{x},{a}\n" for x, a in zip(DETUNINGS, AMPLITUDES, strict=True))
    (folder / "fit.toml").write_text(job)
    (folder / "data.csv").write_text("Delta,a\n" + rows)
    return "fit", folder / "fit.toml", folder / "data.csv", "-o", folder / "fit.nc"


def read(folder, content, columns=None, decimal=None, parameters=("Delta", "F")):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_data(path, Vocabulary(parameters, ["n", "a"], columns or {}), decimal)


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
    again = vpt_hpc(*words)
    assert again.status == 2
    assert "--overwrite" in again.err
    assert "is an input" in vpt_hpc(*words[:-1], words[2], "--overwrite").err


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
        data = read_data(tmp_path / name, vocabulary).data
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


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        'Run 7, 3" wafer\nF,0.5\n\n' + CLEAN.replace("\n0", "\n,,\n\n# retuned\n0"),
        CLEAN.replace("Delta,a_real,a_imag", " DELTA , Re(a), IM A"),
        CLEAN.replace("-", "−").replace(",,", ",#N/A,NaN").replace("\n", ",\n"),
        'Delta,a,note\n"-1,5","0,25-1e-3i",ok\n0,,\n2,"-1200,5 + 0,125i","two\nlines"\n',
        "# Delta a\n-1.5  (0.25-0.001j)\n0 (nan+nanj)\n2  (-1200.5+0.125j)\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    data = read(tmp_path, content).data
    assert data.Delta.values.tolist() == [-1.5, 0, 2]
    np.testing.assert_array_equal(data.a, [0.25 - 0.001j, np.nan, -1200.5 + 0.125j])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Delta;n\n1;1,250\n", "line 2: '1,250' is ambiguous"),
        ("Delta;n\n0,5;1.250\n", "line 2: '1.250' in column 'n' is not a number"),
        ("Delta,n\n1,0,5\n", "line 2 has 3 cell.*decimal commas"),
        ("Delta,n\n1,2\n3\n", "line 3 has 1 cell"),
        ("Delta,n\n1,high\n", "line 2: 'high'"),
        ("Delta,n\n(1.5),2\n", "line 2: '.1.5.' in column"),
        ("Delta,n\n1,2\n#DIV/0!,3\n", "line 3: '#div/0!' in column"),
        ("Delta,n\n,2\n", "line 2 has no value for Delta"),
        ("Delta,n,N\n1,2,3\n", "both 'n' and 'N'"),
        ("Delta (MHz),n\n1,2\n", "units are never converted"),
        ("Delta,a_real\n1,2\n", "not the other part"),
        ("Delta,n,sigma\n1,2,0\n", "sigma must be above zero"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        ("Delta,n\n", "no data below"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (b"\x89HDF\r\n", "damaged"),
    ],
)
def test_an_ambiguous_or_broken_table_is_named(tmp_path, content, message):
    with pytest.raises(vpt.InputError, match=message):
        read(tmp_path, content)


def test_the_job_settles_what_the_file_leaves_open(tmp_path):
    found = read(tmp_path, "x (MHz);n;sigma;T\n1;1,250;2;4\n", {"Delta": "x (MHz)"}, ",")
    assert (found.data.Delta.item(), found.data.n.item()) == (1, 1.25)
    assert (found.weights["n"].item(), found.unused) == (0.25, ["T"])
    with pytest.raises(vpt.InputError, match="could be Delta or delta"):
        read(tmp_path, "DELTA,n\n1,2\n", parameters=["Delta", "delta"])


def test_the_example_data_are_the_cat_with_noise():
    vocabulary = Vocabulary(["Delta_a", "Delta_b"], ["S11"], {})
    data = read_data(ROOT / "examples/cat_fit.csv", vocabulary).data.S11[::12]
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
    panels = {panel.get_title() or panel.get_ylabel(): panel for panel in plot_fit(result).axes}
    drawn = panels["fit"].collections[0].get_array().filled()
    assert drawn.ravel() == pytest.approx(result.n_fit.values.T.ravel())
    assert panels["cost"].lines[0].get_ydata() == pytest.approx(result.cost.values)


def stopped(folder, monkeypatch):
    """The words of a fit that was stopped after a few evaluations."""
    words, saved = fit_files(folder), folder / "fit.nc.checkpoint"
    with monkeypatch.context() as patch:
        is_due = lambda _: any(saved.glob("piece-fit-*-000000003-*"))  # noqa: E731
        patch.setattr("vpt_hpc.jobs.signals.StopRequest.__call__", is_due)
        done = vpt_hpc(*words)
    assert done.status == 75 and "same command" in done.err
    assert not (folder / "fit.nc").exists()
    return words


def test_a_stopped_fit_goes_on_from_its_best_values_on_more_ranks(tmp_path, monkeypatch):
    done = run([VPT_HPC, *stopped(tmp_path, monkeypatch)], ranks=2)
    assert done.returncode == 0 and done.stdout.count("Going on") == 1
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
