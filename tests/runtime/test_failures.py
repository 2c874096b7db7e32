"""A failure on one rank, at any stage of a job, ends it with one message."""

import sys

import pytest
from launch import run

JOB = """\
observables = ["mz", "entropy", "gap", "susceptibility"]
[model]
name = "xyz"
shape = [2, 2]
[parameters]
Jx = 0.9
Jy = [0.9, 0.9001, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5]
Jz = 1.0
gamma = 1.0
[solver]
rtol = 1e-9
ranks_per_group = {group}
"""
FAILING = """
import sys
from unittest import mock
from mpi4py import MPI
from vpt_hpc import cli, parallel

parallel.PEER_TIMEOUT = 0.5
if MPI.COMM_WORLD.rank == {rank}:
    mock.patch("vpt_hpc.{target}", side_effect=OSError("injected")).start()
sys.exit(cli.main())
"""
# What fails, on which rank, and the size of a group.
STAGES = {
    "planning": ("problems.steady.task.choose", 1, 1),
    "opening the basis": ("representations.orbits.sector.RealForm", 1, 2),
    "building the matrices": ("representations.orbits.basis.identity_rows", 1, 2),
    "solving": ("variational.condition.sensitivities", 1, 2),
    "balancing": ("runtime.driver.Run.cover", 0, 1),
    "exchanging rows": ("runtime.table.Table.update", 1, 1),
    "comparing groups": ("variational.error_control.interpolated", 1, 1),
    "refining": ("problems.steady.refinement.Refinement.improve", 0, 2),
    "passing states on": ("problems.response.solve.redistributed", 1, 1),
    "the response": ("problems.response.solve.Sources", 1, 2),
    "gaps": ("problems.modes.Tracker", 1, 1),
    "saving progress": ("jobs.checkpoint.Checkpoint.save", 1, 1),
    "the result": ("analysis.sweep.to_result", 1, 1),
    "writing": ("jobs.run.save", 0, 1),
}


@pytest.mark.parametrize(("target", "rank", "group"), STAGES.values(), ids=STAGES)
def test_a_failure_on_one_rank_ends_the_job_with_one_message(tmp_path, target, rank, group):
    (tmp_path / "job.toml").write_text(JOB.format(group=group))
    code = FAILING.format(target=target, rank=rank)
    done = run([sys.executable, "-c", code, "run", "job.toml"], 2, tmp_path, timeout=120)
    assert done.returncode == 1
    assert done.stderr.count("injected") == 1, done.stderr
    assert not (tmp_path / "job.nc").exists()
