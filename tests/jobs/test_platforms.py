"""Shells, pipes, schedulers and systems that differ from a plain Linux laptop."""

import os
import re
import signal
import subprocess
import sys
import time

import launch
import pytest
import xarray as xr
from command import SMALL_JOB, SMALL_JOB_MZ

from vpt_hpc.launcher import launched_ranks
from vpt_hpc.machine import node_memory

RUN = [launch.VPT_HPC, "run", "job.toml"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    return tmp_path


def is_solved(folder):
    return xr.load_dataset(folder / "job.nc").mz.values[-1] == pytest.approx(SMALL_JOB_MZ)


def test_a_reader_that_has_gone_costs_no_result(folder):
    done = launch.run(["bash", "-o", "pipefail", "-c", f"{' '.join(RUN)} | true"], cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert is_solved(folder)


def test_a_broken_pipe_in_the_users_program_is_an_exception():
    code = """
import os, vpt_hpc as vpt
vpt.steady_state(vpt.Model([], [[[0, 1], [0, 0]]]))
reader, writer = os.pipe()
os.close(reader)
os.write(writer, b"x")
"""
    done = launch.run([sys.executable, "-c", code])
    assert done.returncode == 1 and "BrokenPipeError" in done.stderr


def test_nothing_needs_posix(folder):
    code = """
import asyncio, os, signal, sys, psutil  # these choose their calls by platform
sys.modules.update(dict.fromkeys(["fcntl", "resource", "petsc4py", "slepc4py", "mpi4py"]))
del os.sysconf, signal.SIGUSR1, signal.SIGPIPE, psutil.RLIMIT_AS
from vpt_hpc.cli import main
sys.exit(main())
"""
    done = launch.run([sys.executable, "-c", code, "run", "job.toml"], cwd=folder)
    assert done.returncode == 0, done.stderr
    assert is_solved(folder)


@pytest.mark.parametrize("seconds", [0.15, 0.5, 0.9])
def test_ctrl_c_during_the_imports_prints_no_traceback(folder, seconds):
    code = "import sys; from vpt_hpc.cli import main; print(flush=True); sys.exit(main())"
    command = launch.on_ranks(None, [sys.executable, "-c", code, "plan", "job.toml"])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    heeded = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, cwd=folder, env=launch.ENVIRONMENT, preexec_fn=heeded, **pipes
    ) as process:
        process.stdout.readline()
        time.sleep(seconds)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=100)[1]
    assert (process.returncode, errors) in [(1, "vpt-hpc: Interrupted.\n"), (0, "")]


def test_a_shell_from_srun_is_one_rank(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getppid()))
    assert launched_ranks() == 8
    monkeypatch.setenv("SLURM_PTY_PORT", "40000")
    assert launched_ranks() == 1
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))  # a further srun from that shell
    assert launched_ranks() == 8


def test_a_job_runs_in_such_a_shell(folder):
    step = {"STEP_NUM_TASKS": "8", "PROCID": "0", "PTY_PORT": "40000", "NODELIST": "localhost"}
    step |= {"STEP_ID": "0", "STEPID": "0", "JOB_ID": "7", "JOBID": "7"}
    done = launch.run(RUN, cwd=folder, **{f"SLURM_{name}": own for name, own in step.items()})
    assert (done.returncode, done.stderr) == (0, "")
    assert is_solved(folder)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "500"}, 500),
        ({"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}, 400),
    ],
)
def test_slurms_memory_is_the_limit(monkeypatch, variables, mebibytes):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert node_memory() == mebibytes << 20


def test_a_limit_on_address_space_is_heeded(folder):
    (folder / "job.toml").write_text(SMALL_JOB.replace("[2, 2]", "[4, 4]"))
    done = launch.run(["bash", "-c", f"ulimit -v 2500000; {' '.join(RUN)}"], cwd=folder)
    assert done.returncode == 2
    assert float(re.search(r"limit is (\S+) GiB", done.stderr)[1]) < 2.39


def test_ranks_go_on_without_a_shared_window():
    code = """
        from contextlib import ExitStack
        from vpt_hpc.linalg import team_of
        with ExitStack() as stack:
            result = int(team_of(None).shared_array(stack, 1 << 18, lambda a: a.fill(1)).sum())
    """
    for components in ({}, {"OMPI_MCA_osc": "^sm"}):
        assert launch.result_on_each_rank(code, 2, **components) == [1 << 18] * 2


def test_advice_names_no_script_that_a_wheel_lacks():
    shipped = (p for top in ("vpt_hpc", "examples") for p in (launch.ROOT / top).rglob("*.*"))
    texts = {p.name: p.read_text() for p in shipped if p.suffix in (".py", ".toml")}
    assert len(texts) > 100 and [name for name in texts if "scripts/" in texts[name]] == []
