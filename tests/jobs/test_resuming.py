"""Real signals, kills and write errors, after which the same command finishes the job."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import launch
import numpy as np
import pytest
import xarray as xr
from command import SMALL_JOB, SMALL_JOB_MZ, STORED_JOB, STORED_JOB_MZ, run_text

pytestmark = pytest.mark.slow

RUN = [launch.VPT_HPC, "run", "job.toml"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    assert run_text(folder, STORED_JOB).status == 0
    data = xr.load_dataset(folder / "job.nc")
    assert data.mz.values[10] == pytest.approx(STORED_JOB_MZ, abs=1e-6)
    return data


@contextmanager
def under_way(folder, ranks=None, solver=""):
    """A run that has stored two more anchors."""
    (folder / "job.toml").write_text(STORED_JOB + solver)

    def anchors():
        return set(folder.glob("job.nc.checkpoint/anchor-*.npy"))

    before, deadline = anchors(), time.monotonic() + 200
    with subprocess.Popen(
        launch.on_ranks(ranks, RUN),
        cwd=folder,
        env=launch.ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            while len(anchors() - before) < 2:
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.002)
            yield process
        finally:
            process.kill()


def check_finished(folder, uninterrupted):
    data = xr.load_dataset(folder / "job.nc")
    assert 2 <= data.attrs["resumed"] < 26
    assert data.converged.all()
    for name in ("mz", "purity"):
        np.testing.assert_allclose(data[name], uninterrupted[name], atol=1e-6, rtol=0)
    assert sorted(path.name for path in folder.iterdir()) == ["job.nc", "job.toml"]
    return data


def test_each_signal_saves_progress(tmp_path, uninterrupted):
    for number in (signal.SIGTERM, signal.SIGINT):
        with under_way(tmp_path) as process:
            process.send_signal(number)
            assert process.wait(200) == 75
            assert "progress saved" in process.stderr.read()
        assert not (tmp_path / "job.nc").exists()
    assert run_text(tmp_path, STORED_JOB).status == 0
    data = check_finished(tmp_path, uninterrupted)
    assert data.attrs["resumed"] >= 4
    assert data.attrs["linear_solves"] < uninterrupted.attrs["linear_solves"]


def test_a_shared_matrix_stops_on_usr1_and_resumes_on_one_rank(tmp_path, uninterrupted):
    with under_way(tmp_path, 2, "ranks_per_group = 2") as process:
        process.send_signal(signal.SIGUSR1)
        assert process.wait(200) == 75
        assert process.stderr.read().count("progress saved") == 1
    for path in tmp_path.glob("job.nc.checkpoint/anchor-*.npy"):
        vectors, point = np.load(path), int(path.stem.split("-")[-1])
        assert np.square(vectors).sum() == pytest.approx(
            uninterrupted.purity.values[point], abs=1e-6
        )
    assert run_text(tmp_path, STORED_JOB).status == 0
    check_finished(tmp_path, uninterrupted)


def test_a_killed_run_resumes_on_more_ranks(tmp_path, uninterrupted):
    with under_way(tmp_path) as process:
        process.kill()
        assert process.wait() == -signal.SIGKILL

    kept = {path: path.read_bytes() for path in tmp_path.glob("job.nc.checkpoint/*")}
    changed = run_text(tmp_path, STORED_JOB.replace("Jz = 1.0", "Jz = 1.01"))
    assert changed.status == 2
    assert "progress of another job" in changed.err
    assert kept == {path: path.read_bytes() for path in kept}

    (tmp_path / "job.toml").write_text(STORED_JOB + "ranks_per_group = 2")
    done = launch.run(RUN, 2, tmp_path)
    assert done.returncode == 0, done.stderr
    assert check_finished(tmp_path, uninterrupted).attrs["ranks"] == 2


def test_groups_of_a_killed_job_all_keep_their_points(tmp_path, uninterrupted):
    with under_way(tmp_path, 2, "ranks_per_group = 1") as process:
        children = f"/proc/{process.pid}/task/{process.pid}/children"
        with open(children) as file:
            ranks = [int(word) for word in file.read().split()]
        assert len(ranks) == 2
        for rank in ranks:
            with suppress(ProcessLookupError):
                os.kill(rank, signal.SIGKILL)
        assert process.wait(200) != 0
    assert run_text(tmp_path, STORED_JOB).status == 0
    check_finished(tmp_path, uninterrupted)


def test_two_runs_cannot_write_one_output(tmp_path, monkeypatch):
    monkeypatch.setattr("vpt_hpc.jobs.files.LOCK_SECONDS", 0.1)
    with under_way(tmp_path) as process:
        process.send_signal(signal.SIGSTOP)
        second = run_text(tmp_path, STORED_JOB, "--overwrite")
    assert second.status == 2
    assert "Another run is writing" in second.err


def run_with_file_limit(folder, limit, *options):
    """The kernel refuses to grow a file past the limit, as it does on a full disk."""
    code = f"""
import resource, sys
from vpt_hpc import cli, linalg
linalg.engine()
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
sys.exit(cli.main())
"""
    done = launch.run([sys.executable, "-c", code, "run", "job.toml", *options], cwd=folder)
    assert done.returncode == 1
    assert "Cannot write" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_checkpoint_that_cannot_grow_keeps_what_it_has(tmp_path, uninterrupted):
    (tmp_path / "job.toml").write_text(STORED_JOB)
    run_with_file_limit(tmp_path, 100_000)
    assert run_text(tmp_path, STORED_JOB).status == 0
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.attrs["resumed"] == 1
    np.testing.assert_allclose(data.mz, uninterrupted.mz, atol=1e-6, rtol=0)


def test_a_result_that_cannot_be_written_loses_neither_the_old_one_nor_a_point(tmp_path):
    run_text(tmp_path, SMALL_JOB.replace("Jz = 1.0", "Jz = 2.0"))
    old = (tmp_path / "job.nc").read_bytes()
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    run_with_file_limit(tmp_path, 8000, "--overwrite")
    assert (tmp_path / "job.nc").read_bytes() == old
    assert run_text(tmp_path, SMALL_JOB, "--overwrite").status == 0
    data = xr.load_dataset(tmp_path / "job.nc")
    assert (data.attrs["resumed"], data.attrs["linear_solves"]) == (4, 0)
    assert data.mz.values[-1] == pytest.approx(SMALL_JOB_MZ, abs=1e-9)


def test_finished_sectors_are_not_solved_again(tmp_path):
    text = SMALL_JOB.replace('"purity"', '"gap", "sector_gaps", "susceptibility_tensor"')
    (tmp_path / "job.toml").write_text(text)
    run_with_file_limit(tmp_path, 12_000)
    pieces = {path: path.stat().st_ino for path in tmp_path.glob("job.nc.checkpoint/piece-*")}
    assert len(pieces) > 1
    run_with_file_limit(tmp_path, 12_000)
    assert pieces == {path: path.stat().st_ino for path in pieces}
    assert run_text(tmp_path, text, "--plot").status == 0
    resumed = xr.load_dataset(tmp_path / "job.nc")
    assert run_text(tmp_path, text, "--overwrite").status == 0
    fresh = xr.load_dataset(tmp_path / "job.nc")
    for name in ("sector_gaps", "susceptibility_tensor"):
        xr.testing.assert_allclose(resumed[name], fresh[name], atol=1e-7)
    assert not (tmp_path / "job.nc.checkpoint").exists()
