"""The command that redraws the paper's figures, on the one that is quick, and the 4×4 cut."""

import re
import sys

import numpy as np
import pandas as pd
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


def test_the_stored_map_is_the_examples_and_agrees_with_the_cut_and_with_symmetry():
    stored = pd.read_csv(ROOT / "docs/data/xyz_4x4_map.csv")
    job = read_job(ROOT / "examples/xyz_4x4_map.toml", Team())
    assert stored.Jy[:11].values == pytest.approx(job.parameters["Jy"])
    assert stored.residual.max() <= job.options.tol
    mz = stored.mz.values.reshape(11, 11)
    # A quarter turn about z swaps the couplings, and where they are equal all spins are down.
    assert mz == pytest.approx(mz.T, abs=1e-4)
    assert mz.diagonal() == pytest.approx(-np.ones(11), abs=1e-4)
    cut = pd.read_csv(ROOT / "docs/data/xyz_4x4.csv")
    assert mz[2, 4:10] == pytest.approx(cut.mz[::5].values, abs=1e-4)
