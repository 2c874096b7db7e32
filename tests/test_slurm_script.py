import pytest
from launch import ENVIRONMENT, ROOT, run


def submitted(folder, status, site="none", **environment):
    stand_ins = {
        "srun": f'echo srun "$SLURM_MPI_TYPE" "$@"; exit {status}',
        "scontrol": f'[ "$1" = show ] && echo "MpiDefault   = {site}" || echo scontrol "$@"',
    }
    for name, text in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    path, script = f"{folder}:{ENVIRONMENT['PATH']}", ROOT / "scripts/slurm.sbatch"
    done = run([script, "job.toml"], PATH=path, SLURM_JOB_ID="7", **environment)
    assert done.returncode == status
    return done


@pytest.mark.parametrize(("status", "requeues"), [(0, False), (3, False), (75, True)])
def test_the_job_is_requeued_only_after_a_stop(tmp_path, status, requeues):
    first, *rest = submitted(tmp_path, status).stdout.splitlines()
    assert first.endswith(".venv/bin/vpt-hpc run job.toml") and "--kill-on-bad-exit=0" in first
    assert rest == ["scontrol requeue 7"] * requeues


def test_a_job_does_not_requeue_for_ever(tmp_path):
    done = submitted(tmp_path, 75, SLURM_RESTART_COUNT="20")
    assert "requeue" not in done.stdout and "raise --time" in done.stderr


@pytest.mark.parametrize(
    ("site", "own", "used"), [("none", "", "pmix"), ("none", "pmi2", "pmi2"), ("pmi2", "", "")]
)
def test_pmix_is_used_unless_the_site_or_the_user_has_chosen(tmp_path, site, own, used):
    assert submitted(tmp_path, 0, site, SLURM_MPI_TYPE=own).stdout.startswith(f"srun {used} --")
