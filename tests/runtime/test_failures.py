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
from contextlib import nullcontext
from unittest import mock
from mpi4py import MPI
from vpt_hpc import cli, parallel

parallel.PEER_TIMEOUT = 0.5
for number, (target, rank) in enumerate({stages}):
    failing = mock.patch(f"vpt_hpc.{{target}}", side_effect=OSError("injected"))
    with failing if MPI.COMM_WORLD.rank == rank else nullcontext():
        assert cli.main(["run", "job.toml", "-o", f"{{number}}.nc"]) == 1
"""
# What fails, on which rank, and the size of a group. The other ranks may be waiting for it there.
ABORTED = {
    "opening the basis": ("representations.orbits.sector.RealForm", 1, 2),
    "building the matrices": ("representations.orbits.basis.identity_rows", 1, 2),
    "solving": ("variational.condition.sensitivities", 1, 2),
    "balancing": ("runtime.driver.Run.cover", 0, 1),
    "exchanging rows": ("runtime.table.Table.update", 1, 1),
    "refining": ("problems.steady.refinement.Refinement.improve", 0, 2),
    "passing states on": ("problems.response.solve.redistributed", 1, 1),
    "the response": ("problems.response.solve.Sources", 1, 2),
}
# Here all ranks learn of it, and can go on to another job.
SHARED = [
    ("problems.steady.task.choose", 1),
    ("variational.error_control.interpolated", 1),
    ("problems.modes.Tracker", 1),
    ("jobs.checkpoint.Checkpoint.save", 1),
    ("analysis.sweep.to_result", 1),
    ("jobs.run.save", 0),
]


def status_after(stages, group, folder):
    (folder / "job.toml").write_text(JOB.format(group=group))
    done = run([sys.executable, "-c", FAILING.format(stages=stages)], 2, folder, timeout=120)
    assert done.stderr.count("injected") == len(stages), done.stderr
    assert not list(folder.glob("*.nc"))
    return done.returncode


@pytest.mark.parametrize(("target", "rank", "group"), ABORTED.values(), ids=ABORTED)
def test_a_failure_on_one_rank_ends_the_job_with_one_message(tmp_path, target, rank, group):
    assert status_after([(target, rank)], group, tmp_path) == 1


def test_a_failure_that_all_ranks_learn_of_gives_each_the_status_and_one_message(tmp_path):
    assert status_after(SHARED, 1, tmp_path) == 0
