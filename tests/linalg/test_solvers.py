import numpy as np
import pytest
import scipy.sparse as sp
from launch import result_on_each_rank

from vpt_hpc.linalg import engine, ilu, scipy_engine
from vpt_hpc.linalg.ilu import IluSolver
from vpt_hpc.linalg.solvers import DirectSolver
from vpt_hpc.parallel import Team

SIZE = 200
COUPLINGS = sp.csr_array(sp.random(SIZE, SIZE, 0.03, random_state=0))
TERMS = [sp.csr_array(-sp.eye_array(SIZE)), sp.csr_array(COUPLINGS - COUPLINGS.T)]
RIGHT_SIDES = np.random.default_rng(0).normal(size=(SIZE, 5))


@pytest.fixture(params=[engine, lambda: scipy_engine.ENGINE], ids=["installed", "scipy"])
def operator(request):
    with request.param().operator(Team(), SIZE, TERMS, None) as opened:
        yield opened


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("kind", [DirectSolver, IluSolver])
def test_solves_match_a_dense_one(operator, kind, transpose):
    solver, matrix = kind(operator), (TERMS[0] + 2 * TERMS[1]).toarray()
    solver.move_to(np.array([1.0, 2.0]))
    solution = solver.solve(RIGHT_SIDES, 1e-10, transpose=transpose)
    assert solution.failure is None
    assert solution.vectors == pytest.approx(
        np.linalg.solve(matrix.T if transpose else matrix, RIGHT_SIDES), abs=1e-9
    )


@pytest.mark.parametrize("kind", [DirectSolver, IluSolver])
def test_a_singular_matrix_is_a_failure_and_spoils_no_later_solve(operator, kind):
    solver = kind(operator)
    solver.move_to(np.zeros(2))
    assert solver.solve(RIGHT_SIDES[:, :1], 1e-10).failure
    solver.move_to(np.array([1.0, 0.0]))
    assert solver.solve(RIGHT_SIDES, 1e-10).vectors == pytest.approx(-RIGHT_SIDES)


@pytest.mark.parametrize("ranks", [1, 2])
def test_ilu_solves_a_large_system_and_its_transpose(ranks):
    code = """
        import numpy as np, scipy.sparse as sp
        from vpt_hpc.linalg import engine, sparse, team_of
        from vpt_hpc.linalg.ilu import IluSolver

        sparse.LARGE_ROWS = 0
        team = team_of(None)
        rows = slice(team.share(200).start, team.share(200).stop)
        pairs = sp.csr_array(sp.random(200, 200, 0.03, random_state=0))
        terms = [sp.csr_array(pairs / 4 - sp.eye_array(200)), sp.csr_array(pairs - pairs.T)]
        matrix, right_side = (terms[0] + 2 * terms[1]).toarray(), np.cos(np.arange(200))[:, None]
        with engine().operator(team, 200, [term[rows] for term in terms], None) as operator:
            solver, result = IluSolver(operator), []
            solver.move_to(np.array([1.0, 2.0]))
            for transpose, dense in [(False, matrix), (True, matrix.T)]:
                found = solver.solve(right_side[rows], 1e-11, transpose=transpose).vectors
                result.append(abs(found - np.linalg.solve(dense, right_side)[rows]).max())
            assert not solver.counts["escalations"]
    """
    assert np.max(result_on_each_rank(code, ranks)) < 1e-9


def test_factors_are_recycled_nearby_and_renewed_far_away(operator):
    solver, counts = IluSolver(operator), []
    for coupling in (2.0, 2.01, 20.0, 2.02):
        solver.move_to(np.array([1, coupling]))
        solver.solve(RIGHT_SIDES[:, :1], 0.9 * np.linalg.norm(RIGHT_SIDES[:, 0]))
        counts.append(solver.counts["factorisations"])
    assert counts[0] == counts[1] < counts[2] == counts[3]


def test_a_stall_escalates_and_says_so(caplog, monkeypatch):
    monkeypatch.setattr(ilu, "CYCLE", 8)  # so little patience that plain ILU falls short
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver = IluSolver(operator)
        solver.move_to(np.array([1.0, 8.0]))
        solution = solver.solve(RIGHT_SIDES[:, :1], 1e-8)
    assert "The solver stalled" in caplog.text
    assert solution.failure is None


@pytest.mark.parametrize("large_rows", [0, SIZE], ids=["large", "small"])
def test_a_stop_ends_an_iteration_at_once_and_spoils_no_later_one(large_rows, monkeypatch):
    monkeypatch.setattr("vpt_hpc.linalg.sparse.LARGE_ROWS", large_rows)
    beats = []

    def heartbeat():
        beats.append(1)
        if len(beats) == 1:
            raise KeyboardInterrupt

    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver = IluSolver(operator, heartbeat)
        solver.move_to(np.array([1.0, 8.0]))
        with pytest.raises(KeyboardInterrupt):
            solver.solve(RIGHT_SIDES[:, :1], 1e-10)
        assert len(beats) == 1
        assert solver.solve(RIGHT_SIDES[:, :1], 1e-10).failure is None
    assert solver.counts["iterations"] > 20


def test_a_large_matrix_with_long_rows_escalates_without_fill(caplog, monkeypatch):
    for name, value in [("ilu.CYCLE", 1), ("sparse.LARGE_ROWS", 0), ("ilu.SHORT_ROW", 5)]:
        monkeypatch.setattr(f"vpt_hpc.linalg.{name}", value)
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver = IluSolver(operator)
        solver.move_to(np.array([1.0, 8.0]))
        assert solver.solve(RIGHT_SIDES[:, :1], 1e-8).failure
    assert "trying GMRES" in caplog.text and "ILU(2)" not in caplog.text
