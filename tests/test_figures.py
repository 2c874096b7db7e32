"""The command that redraws the paper's figures, on the one that is quick."""

import re
import sys

from launch import ROOT, run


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
