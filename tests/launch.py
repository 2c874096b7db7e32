"""Starting real processes and real ranks from a test."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
VPT_HPC = str(Path(sys.executable).with_name("vpt-hpc"))

# os.environ predates MPI_Init, whose own variables would make a child join this process's job.
ENVIRONMENT = dict(os.environ, PYTHONPATH=f"{ROOT}:{ROOT}/tests", PYTHONDONTWRITEBYTECODE="")


def on_ranks(ranks, command):
    """The command line for that many ranks, or for no mpirun at all if `ranks` is None."""
    launcher = [] if ranks is None else [ROOT / "scripts/mpirun", "-n", ranks]
    return [str(word) for word in (*launcher, *command)]


def run(command, ranks=None, cwd=None, timeout=300, **environment):
    return subprocess.run(
        on_ranks(ranks, command),
        cwd=cwd,
        env=ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def result_on_each_rank(code, ranks, **environment):
    """Run Python code that sets `result` to plain data, and return every rank's."""
    report = """
import json
from mpi4py import MPI
results = MPI.COMM_WORLD.gather(result)
if results:
    print("RESULTS", json.dumps(results))
"""
    done = run([sys.executable, "-c", textwrap.dedent(code) + report], ranks, **environment)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.split("RESULTS")[1])
