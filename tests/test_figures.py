"""The command that redraws the paper's figures, on the one that is quick, and the 4×4 cut."""

import re
import sys

import numpy as np
import pytest
from launch import ROOT, run

from vpt_hpc.jobs.job import read_job
from vpt_hpc.parallel import Team


def figures(*arguments):
    return run([sys.executable, "-m", "paper_figures", *arguments], cwd=ROOT / "scripts")


def test_a_figure_is_drawn_and_its_measurements_are_printed(tmp_path):
    done = figures("kerr_1d", "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "kerr_1d.png").read_bytes().startswith(b"\x89PNG")
    pt, variational = (
        sum(float(high) - float(low) for low, high in re.findall(r"\[(\S+), (\S+)\]", line))
        for line in re.findall("order 20.*", done.stdout)
    )
    assert 0 < 3 * pt < variational


def test_an_unknown_figure_is_refused_with_the_names():
    done = figures("kerr")
    assert done.returncode == 2 and "kerr_1d" in done.stderr


def test_the_stored_cut_is_the_examples_and_agrees_with_what_is_known():
    cut = np.genfromtxt(ROOT / "docs/data/xyz_4x4.csv", delimiter=",", names=True)
    job = read_job(ROOT / "examples/xyz_4x4.toml", Team())
    assert cut.dtype.names == ("Jy", "mz", "sxx", "purity", "residual")
    assert cut["Jy"] == pytest.approx(job.parameters["Jy"])
    assert cut["residual"].max() <= job.options.tol
    # At Jy = 1.1, from an independent implementation.
    assert tuple(cut[10])[1:4] == pytest.approx((-0.6550275, 0.173876, 0.1474435), abs=1e-6)
