"""Groups share the work as they go, and no rank holds what grows with points times unknowns."""

import pytest
from launch import result_on_each_rank
from oracles import kerr_photons


def test_an_idle_group_takes_over_points_and_the_run_repeats_exactly():
    code = """
        import numpy as np, vpt_hpc as vpt
        from vpt_hpc.linalg.solvers import DirectSolver

        solves, move_to = [], DirectSolver.move_to
        DirectSolver.move_to = lambda *arguments: solves.append(1) or move_to(*arguments)
        # The first half of the grid is nearly one point, which one anchor covers.
        detunings = np.r_[np.linspace(-30, -29.999, 600), np.linspace(-12, 3, 600)]
        grid = {"Delta": detunings, "K": 1, "F": 4, "kappa": 1}
        options = {"observables": ["n"], "method": "vpt", "order": 4, "ranks_per_group": 1}
        first, again = (vpt.sweep(vpt.models.kerr(30), grid, **options) for _ in range(2))
        assert (first.n == again.n).all() and (first.anchor == again.anchor).all()
        result = [len(solves), first.Delta.values[::50].tolist(), first.n.values[::50].tolist()]
    """
    (idle, detunings, photons), (busy, *_) = result_on_each_rank(code, 2)
    assert idle > 0.5 * busy > 20
    expected = [kerr_photons(Delta, 1, 4, 1) for Delta in detunings]
    assert photons == pytest.approx(expected, rel=1e-4)


def test_states_for_a_response_travel_in_small_messages_and_stay_spread():
    code = """
        import pickle, numpy as np, vpt_hpc as vpt
        from vpt_hpc.parallel import Team
        from vpt_hpc.problems.response import solve
        from vpt_hpc.runtime import driver, states

        driver.MESSAGE_BYTES = states.MESSAGE_BYTES = 1 << 17
        sizes, held, gather, redistributed = [], [], Team.gather, solve.redistributed
        Team.gather = lambda team, sent: sizes.append(len(pickle.dumps(sent))) or gather(team, sent)
        solve.redistributed = lambda *given: held.append(redistributed(*given)) or held[-1]
        line = {"Jx": 0.9, "Jy": np.linspace(1, 1.3, 900), "Jz": 1, "gamma": 1}
        data = vpt.sweep(vpt.models.xyz((2, 3)), line, observables=["susceptibility"])
        assert data.converged.all()
        result = [max(sizes), len(held[0]), 8 * data.unknowns * 900]
    """
    for largest, held, all_states in result_on_each_rank(code, 3):
        assert largest < 1 << 17 < all_states / 10
        assert held == 300


def test_one_rank_of_a_group_builds_the_density_matrix():
    code = """
        import numpy as np, vpt_hpc as vpt
        calls = []
        def purity(rho):
            calls.append(1)
            return (rho @ rho).tr()
        line = {"Jx": 0.9, "Jy": np.linspace(1, 1.3, 30), "Jz": 1, "gamma": 1}
        asked = {"observables": {"own": purity, "purity": "purity"}, "ranks_per_group": 2}
        data = vpt.sweep(vpt.models.xyz((2, 2)), line, **asked)
        assert np.allclose(data.own, data.purity)
        result = len(calls)
    """
    first, second = result_on_each_rank(code, 2)
    assert first >= 30 and second <= 1  # each tries the function once, before solving
