"""Job files and model files as people type them."""

import codecs

import numpy as np
import pytest
import xarray as xr
from command import SMALL_JOB, SMALL_JOB_MZ, run_text

RANGE = "{ start = 0.9, stop = 1.2, points = 4 }"


@pytest.mark.parametrize(
    "content",
    [
        SMALL_JOB.encode("utf-8-sig"),
        SMALL_JOB.replace("\n", "\r\n").encode(),
        SMALL_JOB.replace("\n", "\r").encode(),
        SMALL_JOB.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + SMALL_JOB.encode("utf-16-be"),
        SMALL_JOB.encode("utf-16-le"),
        SMALL_JOB.encode("utf-32"),
    ],
    ids=["bom", "crlf", "cr", "utf-16", "utf-16-be", "unmarked-utf-16", "utf-32"],
)
def test_encodings_and_line_ends_change_nothing(tmp_path, content):
    assert run_text(tmp_path, content).status == 0
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.mz.values[[0, -1]] == pytest.approx([-1, SMALL_JOB_MZ], abs=1e-9)
    assert data.attrs["job"] == SMALL_JOB


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("observables", "observable", "Did you mean 'observables'"),
        ("[parameters]", "[Parameters]", "Did you mean 'parameters'"),
        ('"mz"', '"m_z"', "Did you mean 'mz'"),
        ('"xyz"', '"XYZ"', "Did you mean 'xyz'"),
        ("name", "nmae", "Did you mean 'name'"),
        ("shape", "shpe", "Did you mean 'shape'"),
        ("gamma", "gama", "Did you mean 'gamma'"),
        ("tol", "tolerance", "Did you mean 'tol'"),
        ("points", "point", "Did you mean 'points'"),
        ("tol = 1e-10", 'method = "multi"', "Did you mean 'multipoint'"),
        ("tol = 1e-10", 'observables = ["mz"]', "Move it above the first"),
        ("shape = [2, 2]", "", "Missing from [model]: shape"),
        ("shape = [2, 2]", 'shape = "2x2"', "shape must be"),
        ("shape = [2, 2]", 'shape = [2, 2]\nperiodic = "yes"', "periodic must be"),
        ("shape = [2, 2]", 'shape = [2, 2]\nfile = "m.py"', "either a name"),
        ('[model]\nname = "xyz"\nshape = [2, 2]', "", "no [model] section"),
        ("[model]", "[[model]]", "model must be a section"),
        ('name = "xyz"', "name = [1]", "model name"),
        ('["mz", "purity"]', "3", "observables must be a list"),
        ("Jz = 1.0", "", "No value for Jz"),
        ("Jz = 1.0", "Jz = true", "'Jz' must be a finite number"),
        ("Jz = 1.0", "Jz = nan", "'Jz' must be a finite number"),
        ("Jz = 1.0", "Jz = 1" + "0" * 400, "'Jz' must be a finite number"),
        ("Jz = 1.0", "Jz = [[1, 2]]", "'Jz' must be a finite number"),
        ("Jz = 1.0", "Jz = 2024-01-02", "'Jz' must be a finite number"),
        ("Jz = 1.0", "Jz = \"__import__('os').getpid()\"", "never evaluated"),
        ("Jz = 1.0", "Jz = []", "'Jz' is empty"),
        ("Jz = 1.0", "Jz = 1,5", "decimal point"),
        ("Jz = 1.0", "Jz = .5", "both sides"),
        ("Jz = 1.0", "Jz = −1", "plain minus"),
        ("Jz = 1.0", "Jz = 2*3", "in a model file"),
        ("Jz = 1.0", "Jz = Jx + 1", "in a model file"),
        ("Jz = 1.0", "Jz = -Jx", "in a model file"),
        ("Jz = 1.0", 'Jz = "2 * Jx"', "in a model file"),
        ('"mz"', '"mz**2"', "in a model file"),
        ('["mz", "purity"]', '{ square = "mz**2" }', "in a model file"),
        ("shape = [2, 2]", 'shape = [2, 2]\nhamiltonian = "J * x"', "in a model file"),
        ("Jz = 1.0", 'points = "points.csv"', "above the first"),
        ("points = 4", "points = 4, step = 0.1", "neither points"),
        ("points = 4", "step = -0.1", "step above 0"),
        ("points = 4", "step = 1e-12", "limit is 10,000,000"),
        ("points = 4", 'points = 4, scale = "logarithmic"', "Did you mean 'log'"),
        ("start = 0.9", 'start = 0, scale = "log"', "two ends of one sign"),
        ("[solver]", '[data]\ndecimal = ","\n[solver]', "file of points"),
        ('"xyz"', "“xyz”", "straight quotes"),
        ('"xyz"', "xyz", "in quotes"),
        ("gamma = 1.0", "gamma = -1", "Rates must be real and not negative"),
        ("points = 4", "points = 0", "points of Jy"),
        ("points = 4", "points = 4.5", "points of Jy"),
        ("points = 4", "points = 1", "range of Jy"),
        ("stop = 1.2", "stop = 0.9", "range of Jy"),
        ("stop = 1.2, ", "", "range of Jy: stop"),
        ("tol = 1e-10", 'tol = "small"', "tol must be"),
        ("tol = 1e-10", "memory = 8", "memory must be"),
        ("points = 4", "points = 1000000000000", "limit is 10,000,000"),
        ("[2, 2]", "[6, 6]", "unknowns need"),
        ("[2, 2]", "[100, 100]", "limit is 1,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_and_writes_nothing(tmp_path, old, new, message):
    done = run_text(tmp_path, SMALL_JOB.replace(old, new))
    assert done.status == 2
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no [model]"),
        (SMALL_JOB.encode() + "# é".encode("latin-1"), "line 15: the byte 0xe9"),
        (b"\x89HDF\r\n\x1a\n" + bytes(range(256)), "UTF-8"),
        (b"#" * (5 << 20), "limit of 4 MiB"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=["empty", "code-page", "binary", "huge", "nested"],
)
def test_a_file_that_is_no_job_is_refused(tmp_path, content, message):
    done = run_text(tmp_path, content)
    assert done.status == 2
    assert message in done.err


def test_lists_and_ranges_are_axes_in_the_order_written(tmp_path):
    text = SMALL_JOB.replace("Jx = 0.9", "Jx = [1, 0.9]")
    run_text(tmp_path, text.replace(RANGE, "{ start = 1.2, stop = 1, points = 3 }"))
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.mz.dims == ("Jx", "Jy")
    assert data.Jy.values == pytest.approx([1.2, 1.1, 1.0])
    assert data.mz.sel(Jx=0.9, Jy=1.2) == pytest.approx(SMALL_JOB_MZ, abs=1e-9)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("{ start = 0.9, stop = 1.2, step = 0.1 }", [0.9, 1.0, 1.1, 1.2]),
        ("{ start = 1.2, stop = -0.1, step = -0.4 }", [1.2, 0.8, 0.4, 0]),
        (
            '{ start = 0.012, stop = 1.2, points = 3, scale = "log" }',
            pytest.approx([0.012, 0.12, 1.2]),
        ),
    ],
)
def test_steps_are_exact_decimals_and_logarithmic_ranges_keep_their_ends(tmp_path, given, values):
    assert run_text(tmp_path, SMALL_JOB.replace(RANGE, given)).status == 0
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.Jy.values.tolist() == values
    assert data.mz.sel(Jy=1.2) == pytest.approx(SMALL_JOB_MZ, abs=1e-9)


def test_scattered_points_come_from_a_file_beside_the_job(tmp_path):
    text = 'points = "points.csv"\n' + SMALL_JOB.replace(f"Jx = 0.9\nJy = {RANGE}\n", "")
    (tmp_path / "points.csv").write_text("Jy;note;Jx\n1,2;a;0,9\n0,3;b;0,3\n")
    assert "Not used" in run_text(tmp_path, text, "--plot").out
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.mz.values == pytest.approx([SMALL_JOB_MZ, -1], abs=1e-9)
    assert "both in" in run_text(tmp_path, text.replace("Jz =", "Jx = 1\nJz =")).err
    assert "one number" in run_text(tmp_path, text.replace("Jz = 1.0", "Jz = [1, 2]")).err
    (tmp_path / "points.csv").write_text("Jy,Jx\n1.2,0.9\n0.3,0.4\n")
    assert "another job" in run_text(tmp_path, text).err


QUBIT = """\
import vpt_hpc as vpt

def model(pump=1.0):
    lower, upper = [[0, 0], [1, 0]], [[0, 1], [0, 0]]
    return vpt.Model([], [("decay", lower), (pump, upper)], observables={"up": [[1, 0], [0, 0]]})
"""
QUBIT_JOB = """\
observables = ["up"]
[model]
file = "qubit.py"
[parameters]
decay = [1, 2, 3]
"""


@pytest.mark.parametrize(
    ("source", "keys", "pump"),
    [(QUBIT, "", 1), (QUBIT, "pump = 2\n", 2), (QUBIT + "model = model(3)", "", 3)],
    ids=["function", "argument", "object"],
)
def test_a_model_file_is_found_beside_the_job(tmp_path, source, keys, pump):
    (tmp_path / "qubit.py").write_text(source, "utf-16")
    assert run_text(tmp_path, QUBIT_JOB.replace("[param", keys + "[param")).status == 0
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.up.values == pytest.approx(pump / (pump + np.array([1, 2, 3])))
    assert data.attrs["model_file"] == source


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        (None, "", "Cannot read"),
        ("x = 1", "", "defines no model"),
        ("\nmodel = (", "", "qubit.py, line 2: SyntaxError"),
        ("\n\nimport nothing_of_the_kind", "", "qubit.py, line 3: ModuleNotFoundError"),
        ("raise SystemExit(0)", "", "line 1: SystemExit"),
        ("def model():\n    return 1 / 0", "", "line 2: ZeroDivisionError"),
        ("def model():\n    pass", "", "gives NoneType"),
        ("model = 3", "", "gives int"),
        (QUBIT, "pmp = 2\n", "Did you mean 'pump'"),
        (QUBIT + "model = model()", "pump = 2\n", "'pump'"),
    ],
    ids=lambda text: str(text)[-20:],
)
def test_a_mistake_in_a_model_file_is_bad_input(tmp_path, source, keys, message):
    if source:
        (tmp_path / "qubit.py").write_text(source)
    done = run_text(tmp_path, QUBIT_JOB.replace("[param", keys + "[param"))
    assert done.status == 2
    assert message in done.err
    assert "Traceback" not in done.err


def test_a_changed_model_file_is_another_job(tmp_path):
    (tmp_path / "qubit.py").write_text(QUBIT)
    run_text(tmp_path, QUBIT_JOB)
    (tmp_path / "qubit.py").write_text("# a comment\n" + QUBIT)
    assert "already holds" in run_text(tmp_path, QUBIT_JOB).out
    for old, new in [("1.0", "1.5"), ("[[1, 0], [0, 0]]", "[[0, 0], [0, 1]]")]:
        (tmp_path / "qubit.py").write_text(QUBIT.replace(old, new))
        assert "another job" in run_text(tmp_path, QUBIT_JOB).err
