import textwrap

import numpy as np
import pytest
from launch import result_on_each_rank

import vpt_hpc as vpt

PRELUDE = """
import numpy as np, vpt_hpc as vpt
from mpi4py import MPI
model = vpt.models.xyz((2, 3))
grid = {"Jx": np.linspace(0, 2, 9), "Jy": np.linspace(0.5, 1.5, 9), "Jz": 1, "gamma": 1}
"""


def script(code):
    return PRELUDE + textwrap.dedent(code)


@pytest.fixture(scope="module")
def expected():
    grid = {"Jx": np.linspace(0, 2, 9), "Jy": np.linspace(0.5, 1.5, 9), "Jz": 1, "gamma": 1}
    return vpt.sweep(vpt.models.xyz((2, 3)), grid, method="pointwise", tol=1e-12).mz.values


@pytest.mark.parametrize(
    ("ranks", "group", "groups"), [(2, None, 2), (2, 2, 1), (3, 1, 3), (5, 2, 2)]
)
def test_every_layout_gives_every_rank_the_same_answer(ranks, group, groups, expected):
    code = f"""
        result, grid["Jx"] = [], grid["Jx"][:{6 // ranks}]
        for linear, method in [("lu", "multipoint"), ("ilu", "multipoint"), ("lu", "vpt")]:
            data = vpt.sweep(model, grid, linear=linear, method=method, ranks_per_group={group})
            result.append([data.mz.values.tolist(), data.attrs["groups"], data.ranks])
    """
    first, *others = result_on_each_rank(script(code), ranks)
    assert all(other == first for other in others)
    for mz, *layout in first:
        assert np.array(mz) == pytest.approx(expected[: 6 // ranks], abs=1e-7)
        assert layout == [groups, ranks]


def test_more_ranks_than_points_or_unknowns():
    code = """
        qubit = vpt.Model([], [np.diag([1], -1), ("pump", np.diag([1], 1))])
        up = {"up": np.diag([1, 0])}
        result = [
            vpt.sweep(qubit, {"pump": [1, 3]}, observables=up, **options).up.values.tolist()
            for options in [{}, {"ranks_per_group": 3}, {"ranks_per_group": 3, "linear": "ilu"}]
        ]
    """
    assert np.array(result_on_each_rank(script(code), 3)) == pytest.approx(
        np.tile([0.5, 0.75], (3, 3, 1))
    )


def test_each_communicator_solves_its_own_problem(expected):
    code = """
        point = grid | {"Jx": 2 * MPI.COMM_WORLD.rank, "Jy": 0.5}
        result = vpt.steady_state(model, point, comm=MPI.COMM_SELF).expect("mz")
    """
    assert result_on_each_rank(script(code), 2) == pytest.approx(expected[[0, -1], 0], abs=1e-8)


FAILING = """
    from vpt_hpc.problems.steady.problem import SteadyProblem
    def fail(*arguments, **keywords):
        raise OSError("the disk is on fire")
    if MPI.COMM_WORLD.rank == {rank}:
        SteadyProblem.attempt = fail
    try:
        vpt.sweep(model, grid, method="multipoint", ranks_per_group=1)
    except Exception as error:
        result = str(error)
"""


@pytest.mark.parametrize("rank", [0, 2])
def test_a_failure_in_one_group_is_raised_on_every_rank(rank):
    messages = result_on_each_rank(script(FAILING.format(rank=rank)), 3)
    assert all("the disk is on fire" in message for message in messages)


def test_bad_input_on_one_rank_is_raised_on_every_rank():
    code = """
        try:
            vpt.sweep(model, grid | {"gamma": 1 - 2 * MPI.COMM_WORLD.rank})
        except vpt.InputError as error:
            result = str(error)
    """
    assert all("rate -1" in message for message in result_on_each_rank(script(code), 2))


def test_repeated_sweeps_do_not_leak():
    code = """
        import ctypes, gc
        class Usage(ctypes.Structure):
            _fields_ = [("counts", ctypes.c_size_t * 10)]
        usage = ctypes.CDLL(None).mallinfo2
        usage.restype = Usage
        def allocated_mib():
            gc.collect()
            counts = usage().counts
            mapped, on_heap = counts[4], counts[7]
            return (mapped + on_heap) / 2**20
        large, line = vpt.models.xyz((3, 3)), grid | {"Jx": 0.9, "Jy": 1.01}
        result = []
        for _ in range(5):
            vpt.sweep(large, line, linear="no_jump", ranks_per_group=2)
            vpt.sweep(large, line, linear="lu", order=4, ranks_per_group=2)
            vpt.sweep(large, line, linear="ilu", symmetry="translation+parity", ranks_per_group=2)
            result.append(allocated_mib())
    """
    # One leaked matrix or factorisation a round would add 3 MiB or more each time.
    # Resident memory would not do: it also moves with the heap's holes and MPI's shared pages.
    for sizes in result_on_each_rank(script(code), 2):
        assert sizes[-1] - sizes[2] < 3


def test_petsc_options_reach_the_solver():
    code = """
        data = vpt.sweep(model, grid | {"Jx": 0.9, "Jy": 1.1}, linear="ilu")
        result = data.reason.item()
    """
    (reason,) = result_on_each_rank(script(code), None, PETSC_OPTIONS="-ksp_max_it 1 -pc_type none")
    assert "stalled" in reason
    assert "DIVERGED" in reason
