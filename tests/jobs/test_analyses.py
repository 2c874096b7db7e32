"""Jobs for time, noise, periodic drives and mean field: they run, resume and share ranks."""

import numpy as np
import pytest
from launch import result_on_each_rank

from vpt_hpc import load
from vpt_hpc.cli import main
from vpt_hpc.errors import StoppedError
from vpt_hpc.jobs.run import run_job
from vpt_hpc.parallel import Team

MODEL = """
import numpy as np, vpt_hpc as vpt

def model(driven=False):
    site, a = vpt.Lattice.chain(1), np.array([[0, 1], [0, 0]])
    named = {"up": site.at(0, a.T), "down": site.at(0, a), "n": site.at(0, a.T @ a)}
    drive = {"frequency": 2, "harmonics": {1: [0.5 * named["up"]]}} if driven else {}
    jumps = [("pump", site.on_sites(a.T)), site.on_sites(a)]
    return vpt.Model([2 * named["n"]], jumps, observables=named, **drive)
"""
JOB = '{}\n[model]\nfile = "model.py"\n{}\n[parameters]\npump = [0.5, 1, 2, 3]\n{}\n'
ASKED = {
    "evolve": (
        ['observables = ["n"]', "", "[evolve]\ninitial_state = [0]\ntimes = [1, 2]"],
        lambda d: d.n - d.pump / (1 + d.pump) * (1 - np.exp(-(1 + d.pump) * d.time)),
    ),
    "correlation": (
        ["", "", '[correlation]\ntimes = [1, 2]\noperators = { G = ["up", "down", ""] }'],
        lambda d: d.G - d.pump / (1 + d.pump) * np.exp(-(2j + (1 + d.pump) / 2) * d.time),
    ),
    "counting": (
        ["", "", "[counting]\nweights = [0, 1]"],
        lambda d: d.noise - d.pump * (1 + d.pump**2) / (1 + d.pump) ** 3,
    ),
    "mean_field": (["", "", "[mean_field]"], lambda d: d.stability - (1 + d.pump) / 2),
    "harmonic": (
        ['harmonic = 1\nobservables = ["down"]', "driven = true", ""],
        lambda d: d.down - 1j * (d.pump - 1) / ((1 + d.pump) ** 2 + 2),
    ),
}


def written(folder, *parts):
    (folder / "model.py").write_text(MODEL)
    (folder / "job.toml").write_text(JOB.format(*parts))
    return folder / "job.toml"


@pytest.mark.parametrize("name", ASKED)
def test_a_job_is_planned_stopped_resumed_and_drawn(name, tmp_path, capsys):
    (parts, misses), output = ASKED[name], tmp_path / "out.nc"
    job = written(tmp_path, *parts)
    assert main(["plan", str(job)]) == 0
    polls = []
    run_job(job, tmp_path / "whole.nc", Team(), is_stopping=lambda: bool(polls.append(0)))
    with pytest.raises(StoppedError):  # at the last poll
        run_job(job, output, Team(), is_stopping=lambda: polls.pop() or not polls)
    assert main(["run", str(job), "-o", str(output), "--plot"]) == 0
    data = load(output)
    assert np.abs(misses(data)).max() < 1e-7 and (tmp_path / "out.png").exists()
    assert data.resumed > 0
    assert main(["run", str(job), "-o", str(output)]) == 0
    assert "already holds" in capsys.readouterr().out
    changed = (part.replace("1, 2]", "1, 3]").replace("0, 1]", "1, 1]") for part in parts)
    written(tmp_path, *(p.replace("harmonic = 1", "").replace("[mean_field]", "") for p in changed))
    assert main(["run", str(job), "-o", str(output)]) == 2


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (["", "", "[mean_field]\n[counting]"], "Make a job of each"),
        (["", "", "[evolve]\ntimes = 1"], "Missing from [evolve]: initial_state"),
        (["", "", "[correlation]\ntimes = 1\noperators = 3"], "must name three"),
        (['observables = "n"', "", "[counting]\nweights = [0, 1]"], "has no observables"),
        (["", "", "[counting]\nweights = [1]"], "weights must be 2 real"),
        (["harmonic = 1", "", ""], "needs a model with a frequency"),
        (["", "driven = true", "[mean_field]"], "only sweep applies"),
    ],
)
def test_a_bad_job_is_explained_and_leaves_nothing(parts, message, tmp_path, capsys):
    assert main(["run", str(written(tmp_path, *parts)), "-o", str(tmp_path / "out.nc")]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out*"))


def test_ranks_share_points_or_matrices():
    code = """
    import numpy as np, vpt_hpc as vpt
    from mpi4py import MPI
    ring, x, a = vpt.Lattice.chain(3), np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
    terms = [("J", ring.on_bonds(x, x)), ring.on_sites(a.T @ a)], [ring.on_sites(a)]
    s, grid = ring.at(0, a), {"J": [1e-5, 0.4, 0.5, 0.6]}
    model = vpt.Model(*terms, observables={"noise": s.dag() * s})
    drive = {"frequency": 5, "harmonics": {1: [0.2 * ring.on_sites(a)]}}
    driven = vpt.Model(*terms, observables={"noise": s.dag() * s}, **drive)
    calls = [
        (vpt.evolve, model, {"initial_state": [0, 0, 0], "times": [1, 50]}),
        (vpt.correlation, model, {"operators": {"noise": (s.dag(), s, None)}, "times": [0, 1]}),
        (vpt.counting, model, {"weights": [1]}),
        (vpt.mean_field, model, {}),
        (vpt.sweep, driven, {}),
    ]
    result = []
    for call, own, asked in calls:
        layouts = {"comm": MPI.COMM_SELF}, {"ranks_per_group": 1}, {"ranks_per_group": 2}
        alone, *shared = (call(own, grid, **asked, **layout).noise for layout in layouts)
        result += [abs(found / alone - 1).values.max().item() for found in shared]
    """
    assert np.max(result_on_each_rank(code, 2)) < 1e-4
