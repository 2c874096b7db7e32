"""The vpt-hpc command: its exit statuses, its messages, and what it leaves behind."""

import sys
import tomllib
from dataclasses import replace

import launch
import pytest
import xarray as xr
from command import SMALL_JOB, SMALL_JOB_MZ, run_text, vpt_hpc

import vpt_hpc as vpt
from vpt_hpc.linalg import diagnosis, engine

pytestmark = pytest.mark.slow

EXAMPLES = launch.ROOT / "examples"
WITHOUT_PETSC = [
    sys.executable,
    "-c",
    "import sys; sys.modules.update(petsc4py=None, slepc4py=None, mpi4py=None); "
    "from vpt_hpc.cli import main; sys.exit(main())",
]


def test_run_leaves_the_result_of_sweep_and_a_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = vpt_hpc("run", EXAMPLES / "kerr.toml", "--plot")
    assert done.status == 0
    assert all(words in done.out for words in ("601 of 601 points", "anchors", "worst residual"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kerr.nc", "kerr.png"]
    data = xr.load_dataset("kerr.nc")
    values = {"Delta": data.Delta.values, "K": 10, "F": 10, "kappa": 1}
    xr.testing.assert_allclose(data, vpt.sweep(vpt.models.kerr(30), values, observables=["n", "a"]))


def test_unsolved_points_give_status_3_also_when_run_again(tmp_path):
    text = SMALL_JOB.replace("gamma = 1.0", "gamma = [0, 1]")
    for options in ((), ("--plot",)):
        done = run_text(tmp_path, text, *options)
        assert done.status == 3
        assert "4 of 8 points are not solved" in done.err
    assert "already holds" in done.out
    assert (tmp_path / "job.png").exists()


def test_nothing_is_overwritten_unasked(tmp_path):
    output = tmp_path / "job.nc"
    output.write_text("a thesis")
    for text in (SMALL_JOB.replace("1e-10", "1e-9"), SMALL_JOB):
        before = output.read_bytes()
        done = run_text(tmp_path, text)
        assert done.status == 2
        assert "--overwrite" in done.err
        assert output.read_bytes() == before
        assert run_text(tmp_path, text, "--overwrite").status == 0
    assert "already holds" in run_text(tmp_path, f'# again\n{SMALL_JOB}memory = "1 GiB"').out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required: command"),
        ("rnu job.toml", "Did you mean 'run'"),
        ("run", "required: job"),
        ("run none.toml", "Cannot read none.toml"),
        ("run .", "Is a directory"),
        ("run job.toml --fast", "--fast"),
        ("run job.toml -o none/job.nc", "no folder none"),
        ("run job.toml -o .", "is a folder"),
        ("run job.toml -o job.toml --overwrite", "the job file itself"),
        ("run job.toml -o job.png --plot", "name of a result"),
        ("run job.toml --memory lots", "such as"),
        ("run job.toml --memory 10MiB", "limit is 10 MiB"),
        ("plan job.toml --ranks 0", "--ranks must be"),
        ("plan job.toml --ranks many", "--ranks"),
        ("example xyz3x3", "Did you mean 'xyz_3x3'"),
    ],
)
def test_a_wrong_command_line_is_bad_input(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(SMALL_JOB)
    done = vpt_hpc(*words.split())
    assert done.status == 2
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_more_ranks_than_points_speak_once(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_JOB.replace("points = 4", "points = 2"))
    done = launch.run([launch.VPT_HPC, "run", "job.toml"], 3, tmp_path)
    assert (done.returncode, done.stdout.count("Solved"), done.stderr) == (0, 1, "")
    data = xr.load_dataset(tmp_path / "job.nc")
    assert data.attrs["ranks"] == 3
    assert data.mz.values == pytest.approx([-1, SMALL_JOB_MZ], abs=1e-9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ([launch.VPT_HPC, "run", "--fast", "job.toml"], "--fast"),
        ([launch.VPT_HPC, "run", "job.toml"], "Rank one"),
        ([*WITHOUT_PETSC, "run", "job.toml"], "Several ranks need"),
    ],
    ids=["arguments", "one-rank", "no-petsc"],
)
def test_a_mistake_gives_one_message_under_mpirun(tmp_path, command, message):
    (tmp_path / "job.toml").write_text('[model]\nfile = "model.py"')
    (tmp_path / "model.py").write_text(
        "import mpi4py.MPI, vpt_hpc\n"
        "assert mpi4py.MPI.COMM_WORLD.rank != 1, 'Rank one'\n"
        "model = vpt_hpc.models.kerr()"
    )
    done = launch.run(command, 2, tmp_path)
    assert done.returncode == 2
    assert done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr


def test_commands_that_solve_nothing_start_no_mpi(tmp_path):
    stored = launch.ROOT / "tests/jobs/format_1/result.nc"
    code = f"""
import sys
from vpt_hpc.cli import main
assert main(["plot", "{stored}", "-o", "a.png"]) == main(["export", "{stored}"]) == 0
assert main(["example"]) == 0
assert not {{"mpi4py", "petsc4py"}} & set(sys.modules)
"""
    done = launch.run([sys.executable, "-c", code], cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def plan(folder, shape, *options, solver=""):
    (folder / "job.toml").write_text(SMALL_JOB.replace("[2, 2]", shape) + solver)
    return vpt_hpc("plan", folder / "job.toml", *options)


def test_plan_gives_the_papers_sector_and_solves_nothing(tmp_path):
    done = plan(
        tmp_path, "[3, 3]", "--ranks", 2, solver='symmetry = "translation+parity"\nlinear = "ilu"'
    )
    assert done.status == 0
    assert all(words in done.out for words in ("14,592", "order 9", "ILU", "2 rank(s)", "MiB"))
    sizes = [line.split()[-1] for line in done.out.splitlines() if line.startswith(" ")]
    assert sum(int(size.replace(",", "")) for size in sizes) == 4**9
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_plan_lays_out_eighteen_spins_in_blocks(tmp_path):
    done = plan(tmp_path, "[3, 6]", "--ranks", 256, "--memory", "8GiB", solver='linear = "no_jump"')
    assert done.status == 0 and "256 rank(s) in" in done.out


def test_plan_lays_out_twenty_spins_whatever_the_local_index_type(tmp_path):
    done = plan(tmp_path, "[4, 5]", "--ranks", 4096, "--memory", "32GiB", solver='linear = "ilu"')
    assert done.status == 0
    assert "4,096 rank(s)" in done.out
    assert ("64-bit" in done.out) == (engine().largest_index < 1 << 32)


def test_plan_counts_the_table_of_orbits_that_each_node_holds(tmp_path):
    options = "--ranks", 4096, "--memory", "32GiB", "--ranks-per-node", 2
    few = plan(tmp_path, "[4, 5]", *options, solver='linear = "ilu"')
    assert few.status == 2


def test_plan_gives_the_size_and_the_need_of_what_does_not_fit(tmp_path):
    done = plan(tmp_path, "[4, 4]", "--memory", "1GiB")
    assert done.status == 2
    assert "in the steady-state sector" in done.out
    assert "GiB a rank" in done.err


def test_every_example_is_listed_and_printed():
    listed = [line.split()[0] for line in vpt_hpc("example").out.splitlines()]
    for path in EXAMPLES.glob("*.toml"):
        assert path.stem in listed
        assert vpt_hpc("example", path.stem).out == path.read_text()


@pytest.mark.parametrize(("name", "unknowns"), [("xyz_3x3", "2,240"), ("dimer", "1,296")])
def test_examples_are_valid_jobs(name, unknowns):
    done = vpt_hpc("plan", EXAMPLES / f"{name}.toml")
    assert done.status == 0
    assert unknowns in done.out


def test_a_wheel_has_every_package():
    listed = tomllib.loads((launch.ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join(path.parent.relative_to(launch.ROOT).parts)
        for top in ("vpt_hpc", "symmetry")
        for path in (launch.ROOT / top).rglob("__init__.py")
    }
    assert set(listed["packages"]) == found | {"vpt_hpc.examples"}


def test_doctor_describes_a_working_installation_once():
    done = launch.run([launch.VPT_HPC, "doctor"], 2)
    assert done.returncode == 0, done.stdout
    lines = {line[:13].strip(): line[13:] for line in done.stdout.splitlines()}
    assert len(lines) == len(done.stdout.splitlines())
    assert (lines["petsc"], lines["ranks"]) == (engine().versions["petsc"], "2")
    assert {"scalars", "indices", "MUMPS", "mpi"} <= set(lines)
    assert "passed" in lines["test"]


def test_doctor_explains_what_is_missing(monkeypatch):
    findings = diagnosis.describe_engine(replace(engine(), has_lu=False))
    assert "--download-mumps" in next(f.text for f in findings if f.topic == "MUMPS")
    monkeypatch.setattr(diagnosis, "find_spec", lambda name: None)
    done = vpt_hpc("doctor")
    assert done.status == 0
    assert "'petsc' extra" in done.out


def test_doctor_explains_mixed_mpi_libraries(tmp_path, monkeypatch):
    one = "7f00 r-xp /usr/lib/libmpi.so.40.30.4\n7f10 r-xp /usr/lib/libmpi_mpifh.so.40\n"
    assert not diagnosis.mpi_libraries(one).is_fault
    mixed = diagnosis.mpi_libraries(one + "7f20 r-xp /opt/lib/libmpich.so.12\n")
    assert mixed.is_fault
    assert "/opt/lib/libmpich.so.12 and /usr/lib/libmpi.so.40.30.4" in mixed.text

    other = "HYDRA build" if "Open MPI" in engine().versions["mpi"] else "mpirun (Open MPI) 4"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{other}'")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    faults = [f.text for f in diagnosis.describe_engine(engine()) if f.is_fault]
    assert "each rank would run alone" in faults[0]
