import numpy as np
import pytest
import scipy.sparse as sp
from launch import result_on_each_rank

from vpt_hpc.linalg import engine, iterative, petsc_engine, scipy_engine, triangles
from vpt_hpc.linalg.ilu import IluSolver
from vpt_hpc.parallel import Team

SIZE = 200
PAIRS = sp.csr_array(sp.random(SIZE, SIZE, 0.03, random_state=0))
TERMS = [sp.csr_array(PAIRS / 4 - sp.eye_array(SIZE)), sp.csr_array(PAIRS - PAIRS.T)]


def initial_guesses(operator, couplings, dampings=1.0):
    """The solver, and the true residual of each point's head start from zero."""
    weights = np.column_stack(np.broadcast_arrays(dampings, couplings)).astype(float)
    right_sides = np.random.default_rng(0).normal(size=(SIZE, len(weights)))
    solver, targets = IluSolver(operator), np.full(len(weights), 1e-9)
    found = solver.initial_guesses(weights, right_sides, targets, np.zeros(right_sides.shape))
    images = [(a * TERMS[0] + b * TERMS[1]) @ x for (a, b), x in zip(weights, found.T, strict=True)]
    return solver, np.linalg.norm(right_sides.T - images, axis=1)


@pytest.mark.parametrize("ranks", [1, 3])
def test_each_lane_solves_its_own_system_or_its_transpose(ranks):
    code = """
        import numpy as np, scipy.sparse as sp
        from vpt_hpc.linalg import engine, team_of
        from vpt_hpc.linalg.ilu import IluSolver

        team = team_of(None)
        rows = slice(team.share(200).start, team.share(200).stop)
        pairs = sp.csr_array(sp.random(200, 200, 0.03, random_state=0))
        terms = [sp.csr_array(pairs / 4 - sp.eye_array(200)), sp.csr_array(pairs - pairs.T)]
        weights = np.array([[1, 2.0], [1.1, 1.9], [0.9, -2.0]])
        right_sides = np.c_[np.cos(np.arange(200)), np.eye(200)[0], np.ones(200)]
        with engine().operator(team, 200, [term[rows] for term in terms], None) as operator:
            solver, result = IluSolver(operator), []
            for transpose in (False, True):
                guesses, targets = np.ones(right_sides[rows].shape), np.full(3, 1e-11)
                asked = weights, right_sides[rows], targets, guesses, transpose
                found = solver.initial_guesses(*asked)
                for (a, b), right_side, vector in zip(weights, right_sides.T, found.T):
                    dense = (a * terms[0] + b * terms[1]).toarray()
                    exact = np.linalg.solve(dense.T if transpose else dense, right_side)
                    result.append(abs(vector - exact[rows]).max())
    """
    assert np.max(result_on_each_rank(code, ranks)) < 1e-9


def test_the_scipy_engine_has_batches_too():
    with scipy_engine.ENGINE.operator(Team(), SIZE, TERMS, None) as operator:
        assert initial_guesses(operator, [1, 2])[1].max() < 1e-9


def test_a_hopeless_lane_neither_spoils_nor_holds_up_the_others():
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver, residuals = initial_guesses(operator, [1, 1.2, 1.4, 0], dampings=[1, 1, 1, 0])
    assert residuals[:3].max() < 1e-9
    assert np.isfinite(residuals[3])
    assert solver.counts["iterations"] < 200


def test_a_stall_is_reported_and_ends_the_use_of_batches(caplog, monkeypatch):
    monkeypatch.setattr(iterative, "CYCLE", 1)
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver, _ = initial_guesses(operator, [8, 9])
        guesses = np.zeros((SIZE, 2))
        assert not solver.initial_guesses(np.ones((2, 2)), guesses + 1, np.ones(2), guesses).any()
    assert "taking them in turn" in caplog.text


@pytest.mark.parametrize("option", ["ksp_type", "pc_type"])
def test_batches_give_way_to_the_users_petsc_options(option):
    options = petsc_engine.PETSc.Options()
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        assert operator.has_batches
        options[option] = "gmres" if option == "ksp_type" else "jacobi"
        try:
            assert not initial_guesses(operator, [1, 2])[0].counts["iterations"]
        finally:
            del options[option]


def test_a_matrix_with_too_many_values_for_short_codes_is_solved_in_turn(monkeypatch):
    monkeypatch.setattr(triangles, "SHORT_CODES", 100)
    monkeypatch.setattr("vpt_hpc.linalg.operator.LARGE_ROWS", 0)
    with engine().operator(Team(), SIZE, TERMS, None) as operator:
        solver = IluSolver(operator)
        solver.move_to(np.ones(2))
        found = solver.solve(np.ones((SIZE, 1)), 1e-10).vectors
        assert not operator.has_batches
    assert (TERMS[0] + TERMS[1]) @ found == pytest.approx(1, abs=1e-9)
