"""A built wheel in a plain environment, with no PETSc and no compiler."""

import shutil
import sys

import pytest
import xarray as xr
from launch import ROOT, run

# Nothing of the checkout or of PETSc is in reach, and any attempt to compile fails.
PLAIN = {"PYTHONPATH": "", "PETSC_DIR": "", "SLEPC_DIR": "", "CC": "false", "CXX": "false"}


def checked(command, **options):
    done = run(command, timeout=500, **options, **PLAIN)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build")
    shutil.copytree(ROOT, folder / "source", ignore=ignored)
    checked([sys.executable, "-m", "venv", folder / "venv"])
    pip = [folder / "venv/bin/python", "-m", "pip"]
    checked([*pip, "wheel", "--no-deps", "--wheel-dir", folder, folder / "source"])
    shutil.rmtree(folder / "source")
    checked([*pip, "install", "--no-compile", "--only-binary=:all:", *folder.glob("*.whl")])
    return folder / "venv/bin/vpt-hpc"


def test_the_wheel_runs_the_phase_diagram_on_scipy(installed, tmp_path):
    (tmp_path / "job.toml").write_text(
        checked([installed, "example", "xyz_3x3"], cwd=tmp_path).stdout.replace("= 101", "= 21")
    )
    done = checked([installed, "run", "job.toml", "--plot"], cwd=tmp_path)

    assert done.stderr.count("SciPy engine") == 1
    assert (tmp_path / "job.png").exists()
    with xr.open_dataset(tmp_path / "job.nc") as data:
        assert data.attrs["engine"] == "scipy"
        assert data.converged.sum() == 21 * 21
        assert data.mz.sel(Jx=0.9, Jy=1.1, method="nearest") == pytest.approx(
            -0.6218475246, abs=1e-6
        )


def test_several_ranks_without_petsc_stop_with_the_remedy(installed, tmp_path):
    done = run([installed, "run", ROOT / "examples/xyz_3x3.toml"], 2, cwd=tmp_path, **PLAIN)
    assert done.returncode == 2
    assert done.stderr.count("'petsc' extra") == 1
    assert not list(tmp_path.iterdir())
