"""The recycled Krylov method."""

import numpy as np
import pytest
from launch import result_on_each_rank
from oracles import kerr_photons
from spectra_oracles import XYZ_POINT

import vpt_hpc as vpt
from vpt_hpc.parallel import Team
from vpt_hpc.problems.steady.problem import SteadyProblem
from vpt_hpc.problems.steady.task import prepare
from vpt_hpc.runtime.options import make_options
from vpt_hpc.runtime.plan import Resources
from vpt_hpc.variational import krylov

KERR = {"K": 10, "F": 10, "kappa": 1}


def test_with_lu_the_space_is_that_of_the_perturbation_series():
    model, options = vpt.models.kerr(15), make_options({"method": "krylov", "linear": "lu"})
    task = prepare(model, KERR | {"Delta": [0, 3]}, [], options, Resources.of(Team()))
    basis = task.sector.basis
    with basis.operator(task.liouvillian, Team()) as operator:
        problem = SteadyProblem(task, basis, task.plan.solver(operator), task.table())
        state, space = problem.anchor(0).vectors, problem.subspace(7)
        space.extend(np.c_[state, next(krylov.arnoldi(problem, 1, state, 6))])
    series = vpt.expand(model, KERR | {"Delta": 0}, vary="Delta", order=7)
    terms = np.column_stack([basis.from_matrix(series.correction({"Delta": n})) for n in range(8)])
    terms /= np.linalg.norm(terms, axis=0)
    outside = np.linalg.norm(terms - space.basis.combine(space.basis.overlaps(terms)), axis=0)
    assert space.size == 7 and outside[:7].max() < 1e-10 and outside[7] > 1e-4


@pytest.mark.parametrize("linear", ["lu", "ilu", "no_jump"])
def test_a_line_matches_the_closed_form(linear):
    grid = KERR | {"Delta": np.linspace(-6, 6, 61)}
    data = vpt.sweep(vpt.models.kerr(14), grid, method="krylov", linear=linear)
    expected = [kerr_photons(Delta, **KERR) for Delta in grid["Delta"]]
    assert data.n.values == pytest.approx(expected, rel=1e-4)
    assert data.method == "krylov" and data.residual.max() <= data.tol
    assert linear == "ilu" or data.anchors < 10


def test_a_space_that_is_too_short_calls_for_fresh_preconditioners():
    grid = KERR | {"Delta": np.linspace(-6, 6, 31)}
    short, long = (vpt.sweep(vpt.models.kerr(14), grid, method="krylov", order=n) for n in (1, 20))
    assert short.anchors > 2 * long.anchors
    assert short.n.values == pytest.approx(long.n.values, rel=1e-5)


@pytest.mark.parametrize("linear", ["lu", "no_jump"])
def test_ranks_cover_a_map_and_its_response_in_another_sector(linear):
    grid = XYZ_POINT | {"Jx": [0.88, 0.9], "Jy": [1.1, 1.12, 1.14]}
    code = f"""
        import vpt_hpc as vpt
        options = dict(method="krylov", order=8, linear={linear!r}, ranks_per_group=2)
        data = vpt.sweep(vpt.models.xyz((2, 3)), {grid}, observables=["susceptibility"], **options)
        result = [data.susceptibility.values.tolist(), data.response_anchors]
    """
    expected = vpt.sweep(vpt.models.xyz((2, 3)), grid, observables=["susceptibility"], linear="lu")
    for values, anchors in result_on_each_rank(code, 2):
        assert np.array(values) == pytest.approx(expected.susceptibility.values, rel=1e-5)
        assert anchors < 6


@pytest.mark.parametrize("order", [0, [3, 3]])
def test_the_order_is_one_length(order):
    with pytest.raises(vpt.InputError, match="one length"):
        vpt.sweep(vpt.models.kerr(5), KERR | {"Delta": [0, 1]}, method="krylov", order=order)
