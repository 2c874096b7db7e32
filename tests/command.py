"""Running vpt-hpc inside the test's own process, which is much faster than starting one."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

from vpt_hpc.cli import main

SMALL_JOB = """\
observables = ["mz", "purity"]

[model]
name = "xyz"
shape = [2, 2]

[parameters]
Jx = 0.9
Jy = { start = 0.9, stop = 1.2, points = 4 }
Jz = 1.0
gamma = 1.0

[solver]
tol = 1e-10
"""
# At Jy = 1.2, from the null vector of QuTiP's full Liouvillian. At Jy = Jx it is −1.
SMALL_JOB_MZ = -0.65904889315

# Large enough that each anchor is stored, and that a signal after the second finds work left.
STORED_JOB = """\
observables = ["mz", "purity"]
[model]
name = "xyz"
shape = [3, 3]
[parameters]
Jx = 0.9
Jy = { start = 1.0, stop = 1.25, points = 26 }
Jz = 1.0
gamma = 1.0
[solver]
symmetry = "translation+parity"
"""
# At Jy = 1.1, from GMRES at a tight tolerance in an independent implementation.
STORED_JOB_MZ = -0.6218475246


@dataclass
class Done:
    status: int
    out: str
    err: str


def vpt_hpc(*words):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(word) for word in words])
    out.flush()
    return Done(status, out.buffer.getvalue().decode(), err.getvalue())


def run_text(folder, text, *options):
    """Run a job, with its result in job.nc."""
    (folder / "job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return vpt_hpc("run", folder / "job.toml", "-o", folder / "job.nc", *options)
