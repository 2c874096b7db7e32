"""The series as an object, against QuTiP's dense Liouvillians and a closed form."""

import gc
from itertools import product

import numpy as np
import pytest
import qutip
from launch import result_on_each_rank
from oracles import kerr_photons, placed

import vpt_hpc as vpt
from vpt_hpc import expand

KERR = {"Delta": 0.0, "K": 10.0, "F": 10.0, "kappa": 1.0}
A = qutip.destroy(8)
N, X, FIXED = A.dag() * A, A + A.dag(), -1.5 * A.dag() ** 2 * A**2
MODE = vpt.Model([FIXED, ("Delta", -N), ("F", X)], [("kappa", A)])
POINT = {"Delta": -1.0, "F": 0.8, "kappa": 1.3}


def liouvillian(hamiltonian, *jumps):
    return qutip.liouvillian(hamiltonian, list(jumps)).full()


def dense_corrections(centre, slopes, orders):
    """ρ⁽ᵅ⁾ = −L₀⁺ Σ L_k ρ⁽ᵅ⁻ᵉᵏ⁾ with the Moore–Penrose pseudo-inverse."""
    size = round(len(centre) ** 0.5)
    inverse, null = np.linalg.pinv(centre, 1e-11), np.linalg.svd(centre)[2][-1].conj()
    found = {(0,) * len(slopes): null / null[:: size + 1].sum()}
    for powers in list(product(*(range(order + 1) for order in orders)))[1:]:
        lower = (tuple(row) for row in np.subtract(powers, np.eye(len(slopes), dtype=int)))
        found[powers] = -inverse @ sum(
            slope @ found[key] for slope, key in zip(slopes, lower, strict=True) if key in found
        )
    return {powers: vector.reshape(size, size).T for powers, vector in found.items()}


def assert_corrections(series, expected, rtol=1e-9):
    for powers, matrix in expected.items():
        found = series.correction(dict(zip(series.variables, powers, strict=True)))
        assert np.linalg.norm(found - matrix) < rtol * np.linalg.norm(matrix), powers


def mode_liouvillian(Delta, F, kappa):
    return liouvillian(FIXED - Delta * N + F * X, kappa**0.5 * A)


@pytest.fixture(scope="module")
def kerr():
    return vpt.models.kerr(30)


@pytest.fixture(scope="module")
def series(kerr):
    return expand(kerr, KERR, vary="Delta", order=20)


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_corrections_are_those_of_the_pseudo_inverse(linear):
    vary = ["kappa", "Delta", "F"]
    series = expand(MODE, POINT, vary=vary, order=(2, 3, 1), linear=linear, tol=1e-10)
    slopes = [liouvillian(0 * N, A), liouvillian(-N), liouvillian(X)]
    assert series.variables == tuple(vary)
    assert_corrections(
        series, dense_corrections(mode_liouvillian(**POINT), slopes, (2, 3, 1)), 1e-7
    )


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_a_lattice_is_expanded_in_its_sector(linear):
    dims, point = [2] * 3, {"Jx": 0.9, "Jy": 1.4, "Jz": 1.0, "gamma": 1.0}
    x, y, z = (
        sum(placed(np.kron(s.full(), s.full()), (i, (i + 1) % 3), dims) for i in range(3))
        for s in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    )
    jumps = [placed(qutip.sigmam().full(), [site], dims) for site in range(3)]
    series = expand(vpt.models.xyz((3, 1)), point, vary="Jy", order=8, linear=linear, tol=1e-10)
    centre = liouvillian(0.9 * x + 1.4 * y + z, *jumps)
    assert_corrections(series, dense_corrections(centre, [liouvillian(y)], [4]), 1e-7)

    data = series.evaluate({"Jy": 1.42}, observables=["purity", "entropy"], keep_states=True)
    exact = qutip.steadystate(0.9 * x + 1.42 * y + z, jumps)
    assert data.converged
    np.testing.assert_allclose(data.state, exact.full(), atol=1e-9)
    np.testing.assert_allclose(
        [data.purity, data.entropy], [exact.purity(), qutip.entropy_vn(exact)]
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_corrections_are_in_the_units_of_the_parameters(unit):
    model = vpt.Model([unit * FIXED, ("Delta", -N), ("F", X)], [("kappa", A), ("dephasing", N)])
    point = {name: unit * value for name, value in POINT.items()} | {"dephasing": 0}
    series = expand(model, point, vary=["Delta", "dephasing"], order=(3, 2))
    slopes = [liouvillian(-N) / unit, liouvillian(0 * N, N) / unit]
    assert_corrections(series, dense_corrections(mode_liouvillian(**POINT), slopes, (3, 2)))


def test_a_parameter_that_is_zero_may_break_a_symmetry():
    series = expand(MODE, POINT | {"F": 0}, vary="F", order=4)
    centre = mode_liouvillian(**POINT | {"F": 0})
    assert_corrections(series, dense_corrections(centre, [liouvillian(X)], [4]))


def test_a_state_that_does_not_move_has_zero_corrections():
    series = expand(MODE, POINT | {"F": 0}, vary="Delta", order=3)
    assert np.abs(series.correction({"Delta": 3})).max() < 1e-14
    data = series.evaluate({"Delta": [-9, 9]}, observables={"n": N}, keep_coefficients=True)
    assert data.converged.all() and np.abs(data.n).max() < 1e-14


def test_linear_functions_keep_the_parameter_as_the_variable():
    jumps = [
        (lambda kappa, heat: kappa * (1 + heat), A),
        (lambda kappa, heat: heat * kappa, A.dag()),
    ]
    model = vpt.Model([FIXED + N, (lambda F, phi: np.cos(phi) * F / 2, X)], jumps)
    series = expand(model, {"F": 1, "phi": 0.3, "kappa": 2, "heat": 0}, vary=["heat", "F"], order=4)
    centre = liouvillian(FIXED + N + np.cos(0.3) / 2 * X, 2**0.5 * A)
    slopes = [2 * liouvillian(0 * N, A, A.dag()), liouvillian(np.cos(0.3) / 2 * X)]
    assert series.variables == ("heat", "F")
    assert_corrections(series, dense_corrections(centre, slopes, (2, 2)))


def test_a_non_linear_parameter_gives_way_to_the_coefficients():
    drives = [(lambda phi: np.exp(1j * phi), A), (lambda phi: np.exp(-1j * phi), A.dag())]
    series = expand(vpt.Model([FIXED, *drives], [A]), {"phi": 0}, vary="phi", order=8)
    assert series.variables == ("Hamiltonian term 1", "Im Hamiltonian term 1")
    slopes = [liouvillian(X), liouvillian(1j * (A - A.dag()))]
    assert_corrections(series, dense_corrections(liouvillian(FIXED + X, A), slopes, (2, 2)))
    with pytest.raises(vpt.InputError, match="not in phi but in the coefficients"):
        series.correction({"phi": 2})

    centre = qutip.expect(A, qutip.steadystate(FIXED + X, [A]))
    for method in ("pt", "vpt"):
        data = series.evaluate({"phi": [0.01, -0.03]}, method=method, observables={"a": A})
        assert data.converged.all()
        np.testing.assert_allclose(data.a, centre * np.exp(-1j * data.phi), atol=1e-8)


@pytest.mark.parametrize(
    "function", [lambda x: np.sin(x), lambda x: abs(x), lambda x: x * x, lambda x: x if x else 1.0]
)
def test_a_function_that_only_looks_linear_is_not_taken_for_it(function):
    model = vpt.Model([FIXED + X, (function, N)], [A])
    assert expand(model, {"x": 1e-9}, vary="x", order=1).variables == ("Hamiltonian term 1",)


def test_a_term_that_starts_to_change_far_away_is_refused():
    model = vpt.Model([FIXED, ("x", X), (lambda x: max(x - 1e30, 0) ** 0.1, N)], [A])
    series = expand(model, {"x": 0.5}, vary="x", order=2)
    with pytest.raises(vpt.InputError, match="Hamiltonian term 2 changes at these points"):
        series.evaluate({"x": 2e30})


def test_vpt_reaches_further_than_pt_and_both_say_where(series):
    detunings = np.linspace(-30, 15, 46)
    exact = np.array([kerr_photons(**KERR | {"Delta": Delta}) for Delta in detunings])
    pt, vpt_ = (series.evaluate({"Delta": detunings}, method=m) for m in ("pt", "vpt"))
    for data in (pt, vpt_):
        good = data.converged.values
        np.testing.assert_allclose(data.n[good], exact[good], atol=1e-7)
        assert not good[0] and np.all(data.residual[good] <= 1e-8)
    assert 3 < pt.converged.sum() < vpt_.converged.sum() / 2


@pytest.mark.parametrize("method", ["pt", "vpt"])
def test_residuals_and_coefficients_are_those_of_the_states(method):
    series = expand(MODE, POINT, vary=["Delta", "kappa"], order=3)
    points = [{"Delta": -1.1, "kappa": 1.2}, {"Delta": 3, "kappa": 0.4}]
    data = series.evaluate(points, method=method, keep_states=True, keep_coefficients=True)
    powers = np.c_[data.Delta_power, data.kappa_power]
    terms = [series.correction({"Delta": i, "kappa": j}) for i, j in powers]
    np.testing.assert_allclose(np.tensordot(data.coefficient, terms, 1), data.state, atol=1e-10)
    for point, state, residual in zip(points, data.state.values, data.residual, strict=True):
        image = mode_liouvillian(**POINT | point) @ state.T.ravel()
        assert np.trace(state) == pytest.approx(1)
        assert residual == pytest.approx(np.linalg.norm(image) / point["kappa"], rel=1e-8)
    if method == "pt":
        relative = data.coefficient[1] / data.coefficient[1, 0]
        np.testing.assert_allclose(relative, np.prod([4, -0.9] ** powers, axis=1))


def test_a_sum_that_overflows_is_no_number(series):
    data = series.evaluate({"Delta": 1e30}, method="pt")
    assert np.isnan(data.n) and np.isinf(data.residual) and not data.converged


def test_merged_expansions_bridge_what_neither_reaches(kerr):
    left, right = (expand(kerr, KERR | {"Delta": D}, vary="Delta", order=12) for D in (-40, -10))
    grid = {"Delta": np.linspace(-40, -10, 31)}
    merged = left.merge(right).evaluate(grid, keep_coefficients=True)
    either = left.evaluate(grid).converged | right.evaluate(grid).converged
    assert merged.converged.sum() > either.sum() + 5
    good = merged.isel(Delta=merged.converged)
    exact = [kerr_photons(**KERR | {"Delta": Delta}) for Delta in good.Delta.values]
    np.testing.assert_allclose(good.n, exact, atol=1e-6)
    assert merged.expansion.values.tolist() == [0] * 13 + [1] * 13


def test_an_observable_with_a_factor_follows_the_parameters():
    point = {"Delta_a": 0, "Delta_b": 1, "g2": 2, "F": 0.1, "K_a": 0.1, "K_b": 0.3, "chi": 0}
    point |= {"kappa_a": 0.1, "kappa_b": 10}
    cat = vpt.models.cat((6, 3))
    data = expand(cat, point, vary="F", order=10).evaluate({"F": 0.11})
    assert data.S11.item() == pytest.approx(
        vpt.steady_state(cat, point | {"F": 0.11}).expect("S11")
    )


def test_a_low_cutoff_is_reported():
    with pytest.warns(vpt.AccuracyWarning, match="top level"):
        series = expand(MODE, POINT | {"F": 9}, vary="F", order=2)
    with pytest.warns(vpt.AccuracyWarning, match="top level"):
        series.evaluate({})


def test_a_point_without_one_steady_state_is_refused():
    with pytest.raises(vpt.SolveError, match="several steady states"):
        expand(MODE, POINT | {"kappa": 0}, vary="kappa", order=2)


def test_corrections_that_overflow_are_refused():
    slow = vpt.Model([], [("down", [[0, 0], [1, 0]]), ("up", [[0, 1], [0, 0]]), np.diag([1, -1])])
    with pytest.raises(vpt.SolveError, match="Lower the order"):
        expand(slow, {"down": 1e-4, "up": 1e-4}, vary="up", order=60)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": "delta"}, "Did you mean 'Delta'"),
        ({"vary": []}, "vary must be"),
        ({"vary": ["F", "F"]}, "twice"),
        ({"order": (2, 2)}, "order has 2 entries"),
        ({"order": -1}, "order"),
        ({"order": None}, "order must be"),
        ({"order": 5000}, "5,001 terms"),
        ({"method": "pt"}, "solver option 'method'"),
        ({"symmetry": "parity"}, "breaks parity"),
        ({"point": POINT | {"F": [1, 2]}}, "one number for each"),
        ({"point": POINT | {"kappa": -1}}, "kappa|not valid"),
        ({"model": "kerr"}, "must be a vpt.Model"),
    ],
)
def test_bad_input_to_expand_is_named(changes, message):
    with pytest.raises(vpt.InputError, match=message):
        expand(**{"model": MODE, "point": POINT, "vary": "F", "order": 2} | changes)


def test_bad_requests_of_an_expansion_are_named(series, kerr):
    rate = expand(MODE, POINT, vary="kappa", order=1)
    for request, message in [
        (lambda: series.correction({"Delta": 21}), "higher order"),
        (lambda: series.correction({"F": 1}), "Unknown variable 'F'"),
        (lambda: series.correction(1), "by name"),
        (lambda: series.evaluate({"F": 9}), "holds F at 10"),
        (lambda: series.evaluate({}, method="multipoint"), "Unknown method"),
        (lambda: series.evaluate({}, observables={"term": "n"}, keep_coefficients=True), "clashes"),
        (lambda: rate.evaluate({"kappa": -1}), "negative"),
        (lambda: series.merge(rate), "Model object"),
        (lambda: series.merge([series]), "not list"),
        (lambda: series.merge(expand(kerr, KERR | {"F": 9}, vary="Delta", order=1)), "fixed"),
        (lambda: series.merge(series).evaluate({}, method="pt"), "merged"),
        (lambda: series.merge(series).correction({}), "merged"),
    ]:
        with pytest.raises(vpt.InputError, match=message):
            request()


def test_an_expansion_holds_no_petsc_object(series):
    series.evaluate({})
    seen, waiting = set(), [series]
    while waiting:
        if id(item := waiting.pop()) not in seen and not callable(item):
            assert not type(item).__module__.startswith(("petsc4py", "mpi4py"))
            seen.add(id(item))
            waiting += gc.get_referents(item)
    assert len(seen) > 100


def test_all_ranks_get_the_same_series():
    code = """
        import vpt_hpc as vpt
        from vpt_hpc import expand

        point, result = {"Delta": 0, "K": 10, "F": 10, "kappa": 1}, []
        for solver in {}, {"ranks_per_group": 2}, {"ranks_per_group": 2, "linear": "ilu"}:
            series = expand(vpt.models.kerr(14), point, vary="Delta", order=8, **solver)
            result += [series.evaluate({"Delta": 0.5}, method=m).n.item() for m in ("pt", "vpt")]
        try:
            expand(vpt.models.kerr(14), point | {"kappa": 0}, vary="Delta", order=2)
        except vpt.SolveError:
            result = {"n": result}
    """
    first, second = result_on_each_rank(code, 2)
    assert first == second
    np.testing.assert_allclose(first["n"], kerr_photons(**KERR | {"Delta": 0.5}), atol=1e-7)
