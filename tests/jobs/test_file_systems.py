"""A disk that really fills and an install that really is read-only, in private mounts."""

import shutil
import sys

import launch
import pytest
import xarray as xr
from command import SMALL_JOB, SMALL_JOB_MZ, STORED_JOB, STORED_JOB_MZ

PRIVATE = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]


@pytest.fixture
def in_private_mounts(tmp_path):
    def run(script, **environment):
        return launch.run([*PRIVATE, script], cwd=tmp_path, **environment)

    if not shutil.which("unshare") or run("mount -t tmpfs none .").returncode:
        pytest.skip("this user may not mount a file system")
    return run


def test_a_run_that_filled_the_disk_resumes_once_there_is_room(tmp_path, in_private_mounts):
    (tmp_path / "job.toml").write_text(STORED_JOB)
    run = f"{launch.ROOT}/scripts/mpirun -n 2 {launch.VPT_HPC} run job.toml -o disk/job.nc"
    done = in_private_mounts(f"""
        mkdir disk && mount -t tmpfs -o size=400k none disk
        {run} || echo "status $?"
        mount -o remount,size=20m disk
        {run}
        cp disk/job.nc .
    """)
    assert done.returncode == 0, done.stderr
    assert "status 1" in done.stdout and "No space left" in done.stderr
    assert "Traceback" not in done.stderr
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.attrs["resumed"] >= 2 and data.converged.all()
    assert data.mz.values[10] == pytest.approx(STORED_JOB_MZ, abs=1e-6)


def test_kernels_compile_where_nothing_can_be_cached(tmp_path, in_private_mounts):
    for package in ("symmetry", "vpt_hpc"):
        no_caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(launch.ROOT / package, tmp_path / "image" / package, ignore=no_caches)
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    image = str(tmp_path / "image")
    done = in_private_mounts(
        f"""
        mount --bind -o ro image image
        {sys.executable} -c 'import symmetry.kernels as k; print(k.locate.stats.cache_path)'
        {launch.ROOT}/scripts/mpirun -n 2 {launch.VPT_HPC} run job.toml
        """,
        **dict.fromkeys(["PYTHONPATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], image),
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("None")
    mz = xr.load_dataset(tmp_path / "job.nc").mz.values
    assert mz[-1] == pytest.approx(SMALL_JOB_MZ, abs=1e-7)
