import pytest
from launch import ENVIRONMENT, ROOT, run


@pytest.mark.parametrize(("status", "requeues"), [(0, False), (3, False), (75, True)])
def test_the_job_is_requeued_only_after_a_stop(tmp_path, status, requeues):
    for name, ending in [("srun", status), ("scontrol", 0)]:
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@"\nexit {ending}\n')
        (tmp_path / name).chmod(0o755)
    path = f"{tmp_path}:{ENVIRONMENT['PATH']}"

    done = run([ROOT / "scripts/slurm.sbatch", "job.toml"], PATH=path, SLURM_JOB_ID="7")

    assert done.returncode == status
    assert (
        done.stdout.splitlines()
        == ["srun .venv/bin/vpt-hpc run job.toml"] + ["scontrol requeue 7"] * requeues
    )
