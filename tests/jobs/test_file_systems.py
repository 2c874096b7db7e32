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
        {launch.VPT_HPC} run job.toml
        """,
        **dict.fromkeys(["PYTHONPATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], image),
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("None") and done.stdout.count("Compiling") == 1
    mz = xr.load_dataset(tmp_path / "job.nc").mz.values
    assert mz[-1] == pytest.approx(SMALL_JOB_MZ, abs=1e-7)


def test_a_full_cache_disk_and_a_small_dev_shm_end_nothing(tmp_path, in_private_mounts):
    code = """
from contextlib import ExitStack
from vpt_hpc.linalg import team_of
import kernel
with ExitStack() as stack:
    array = team_of(None).shared_array(stack, 1 << 23, lambda a: a.fill(kernel.twice(1)))
    assert array.sum() == 1 << 24
"""
    kernel = "from symmetry.compiling import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"
    (tmp_path / "kernel.py").write_text(kernel)
    (tmp_path / "script.py").write_text(code)
    done = in_private_mounts(f"""
        mkdir cache && mount -t tmpfs -o size=4k none cache
        mount -t tmpfs -o size=32m none /dev/shm
        NUMBA_CACHE_DIR=$PWD/cache {launch.ROOT}/scripts/mpirun -n 2 {sys.executable} script.py
    """)
    assert done.returncode == 0, done.stderr
    assert "cannot be cached" in done.stderr and "--shm-size" in done.stderr


def test_ranks_with_scratch_folders_of_their_own_stop_and_resume(tmp_path, in_private_mounts):
    (tmp_path / "job.toml").write_text(STORED_JOB + "ranks_per_group = 1")
    (tmp_path / "stop.py").write_text(
        "import glob, sys\nfrom vpt_hpc import cli\n"
        "cli.StopRequest.__call__ = lambda _: all(glob.glob(f'{n}/*/anchor*.npy') for n in '01')\n"
        "sys.exit(cli.main())"
    )
    node = "unshare -m sh -c 'mount --bind $OMPI_COMM_WORLD_RANK scratch && exec \"$@\"' node"
    run = f"{launch.ROOT}/scripts/mpirun -n 2 {node} {{}} run job.toml -o scratch/job.nc"
    done = in_private_mounts(f"""
        mkdir 0 1 scratch
        {run.format(f"{sys.executable} stop.py")} || echo "status $?"
        {run.format(launch.VPT_HPC)}
    """)
    assert done.returncode == 0, done.stderr
    assert "status 75" in done.stdout and done.stdout.count("Resuming") == 1
    assert done.stderr.count("do not share") == 2
    data = xr.load_dataset(tmp_path / "0/job.nc")
    assert data.attrs["resumed"] >= 2 and data.converged.all()
    assert data.mz.values[10] == pytest.approx(STORED_JOB_MZ, abs=1e-6)
    assert [path.name for path in tmp_path.glob("[01]/*")] == ["job.nc"]
