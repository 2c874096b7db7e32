"""Stored formats. Every release must open the files in format_1/, so never write them again."""

import json
import shutil
from pathlib import Path

import launch
import numpy as np
import pytest
import xarray as xr
from command import run_text, vpt_hpc

from vpt_hpc.jobs.checkpoint import Checkpoint
from vpt_hpc.jobs.checkpoint_folder import Folder
from vpt_hpc.jobs.fingerprint import Fingerprint
from vpt_hpc.parallel import Team
from vpt_hpc.problems.steady.table import StateTable

STORED = Path(__file__).parent / "format_1"
JOB = (STORED / "job.toml").read_text()


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copytree(STORED / "checkpoint", tmp_path / "job.nc.checkpoint")


def test_a_stored_result_is_read_plotted_exported_and_recognised(tmp_path):
    shutil.copy(STORED / "result.nc", tmp_path / "job.nc")
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.attrs["format_version"] == 1
    # From the null vector of QuTiP's full Liouvillian.
    assert data.mz.sel(gamma=1).values[-1] == pytest.approx(-0.65904889315, abs=1e-7)
    assert vpt_hpc("plot", tmp_path / "job.nc").status == 0
    assert len(vpt_hpc("export", tmp_path / "job.nc").out.splitlines()) == 1 + data.mz.size
    again = run_text(tmp_path, JOB)
    assert again.status == 3
    assert "already holds" in again.out


def test_a_stored_checkpoint_resumes(tmp_path, checkpoint):
    (checkpoint / "rows-000001-000000099-000000.npz.partial").write_text("cut short by a kill")
    assert run_text(tmp_path, JOB).status == 3
    data, stored = xr.load_dataset(tmp_path / "job.nc"), xr.load_dataset(STORED / "result.nc")
    assert 0 < data.attrs["resumed"] < data.mz.size
    np.testing.assert_allclose(data.mz, stored.mz, atol=1e-6)
    np.testing.assert_array_equal(data.reason != "", ~stored.converged)
    assert not checkpoint.exists()


@pytest.mark.parametrize(
    ("old", "new"), [("0.9\n", "0.91\n"), ('"mz"', '"sxx"'), ("[2, 2]", "[1, 4]"), ("1e-8", "1e-7")]
)
def test_a_changed_job_never_reuses_a_checkpoint(tmp_path, checkpoint, old, new):
    assert "progress of another job" in run_text(tmp_path, JOB.replace(old, new)).err
    assert run_text(tmp_path, JOB.replace(old, new), "--overwrite").status == 3
    assert xr.load_dataset(tmp_path / "job.nc").attrs["resumed"] == 0


@pytest.mark.parametrize("pattern", ["manifest.json", "rows-*", "anchor-*"])
def test_a_damaged_checkpoint_is_refused_until_overwritten(tmp_path, checkpoint, pattern):
    path = min(checkpoint.glob(pattern))
    path.write_bytes(path.read_bytes()[:20])
    done = run_text(tmp_path, JOB)
    assert done.status == 2
    assert f"{path.name} is damaged" in done.err
    assert run_text(tmp_path, JOB, "--overwrite").status == 3


def test_later_formats_are_refused(tmp_path, checkpoint):
    (checkpoint / "manifest.json").write_text(json.dumps({"format_version": 2, "fingerprint": ""}))
    assert "later vpt-hpc" in run_text(tmp_path, JOB).err
    later = xr.load_dataset(STORED / "result.nc").assign_attrs(format_version=2)
    later.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    assert "later vpt-hpc" in vpt_hpc("export", tmp_path / "later.nc").err


def test_many_saves_leave_few_files_and_the_latest_rows(tmp_path):
    folder = Folder(tmp_path / "job.nc", Team())

    def restored():
        journal = Checkpoint(folder, Fingerprint("job", "", []), "orbits", bool)
        journal.restore(table := StateTable(64, 1, 0, 0))
        return journal, table

    random, expected = np.random.default_rng(1), np.full(64, np.nan)
    for _ in range(3):
        journal, table = restored()
        for point in random.integers(64, size=60):
            table.residual[point] = expected[point] = random.random()
            table.pending[point], table.changed[point] = False, True
            journal.save(table, True)
            assert len(list(tmp_path.glob("rows-*"))) <= 8
    np.testing.assert_array_equal(restored()[1].residual, expected)


def test_a_run_that_a_release_left_among_its_gaps_resumes(tmp_path):
    job = (STORED / "killed_in_gaps/job.toml").read_text()
    shutil.copytree(STORED / "killed_in_gaps/checkpoint", tmp_path / "job.nc.checkpoint")
    assert run_text(tmp_path, job).status == 0
    resumed = xr.load_dataset(tmp_path / "job.nc")
    assert run_text(tmp_path, job, "--overwrite").status == 0
    fresh = xr.load_dataset(tmp_path / "job.nc")
    assert resumed.attrs["eigen_solves"] == fresh.attrs["eigen_solves"] - 3 * 4
    for name in ("mz", "sector_gaps", "susceptibility_tensor"):
        xr.testing.assert_allclose(resumed[name], fresh[name], atol=1e-7)


def test_anchors_in_another_basis_are_dropped_and_finished_points_kept(tmp_path, checkpoint):
    manifest = json.loads((checkpoint / "manifest.json").read_text())
    (checkpoint / "manifest.json").write_text(json.dumps(manifest | {"basis": "plane waves"}))
    for path in checkpoint.glob("anchor-*"):
        np.save(path, np.ones((7, 1)))
    assert run_text(tmp_path, JOB).status == 3
    assert xr.load_dataset(tmp_path / "job.nc").attrs["resumed"] > 0


PHASED_MODEL = """\
import numpy as np, vpt_hpc as vpt
a = np.diag(np.sqrt(np.arange(1, 6)), 1)
drive = lambda phi: {strength} * np.cos(phi) * np.exp(-phi)
model = vpt.Model([(drive, a + a.T)], [a], observables={{"n": a.T @ a}})
"""


@pytest.mark.parametrize(
    ("strength", "is_same"), [("0.1000000000000001", True), ("0.1000001", False)]
)
def test_a_job_is_the_same_whatever_a_processor_makes_of_its_last_bits(tmp_path, strength, is_same):
    job = '[model]\nfile = "m.py"\n[parameters]\nphi = { start = 0, stop = 3, points = 200 }\n'
    (tmp_path / "m.py").write_text(PHASED_MODEL.format(strength=0.1))
    assert run_text(tmp_path, job).status == 0
    (tmp_path / "m.py").write_text(PHASED_MODEL.format(strength=strength))
    assert ("already holds" in run_text(tmp_path, job).out) == is_same


def test_a_job_is_the_same_without_the_processors_vector_instructions(tmp_path):
    job = '[model]\nfile = "m.py"\n[parameters]\nphi = { start = 0, stop = 3, points = 2000 }\n'
    (tmp_path / "m.py").write_text(PHASED_MODEL.format(strength=0.1))
    assert run_text(tmp_path, job).status == 0
    older = {
        "NPY_DISABLE_CPU_FEATURES": "AVX2 FMA3",
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-FMA,-AVX2",
    }
    done = launch.run([launch.VPT_HPC, "run", "job.toml"], cwd=tmp_path, **older)
    assert "already holds" in done.stdout, done.stderr
