"""Bases, series and reduced solves against dense NumPy algebra, on a random Markov generator."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from vpt_hpc.linalg import engine, team_of
from vpt_hpc.linalg.solvers import DirectSolver
from vpt_hpc.variational import reduced
from vpt_hpc.variational.basis import Basis
from vpt_hpc.variational.series import monomials, perturbation_series, series_size
from vpt_hpc.variational.subspace import Subspace

SIZE = 60
TRACE = np.ones(SIZE)
RATES = np.random.default_rng(0).random((3, SIZE, SIZE)) ** 12
TERMS = RATES - RATES.sum(axis=1)[:, None] * np.eye(SIZE)
CENTRE, DIRECTIONS = np.array([1.0, 0.5, 0.2]), np.array([[0, 1.0, 0], [0, -0.3, 2.0]])
POINTS = CENTRE + np.array([[0.1, 0.0], [0.4, 0.3], [2.0, 1.0]]) @ DIRECTIONS


def matrix(weights):
    return np.tensordot(weights, TERMS, 1)


def steady(weights):
    null = scipy.linalg.null_space(matrix(weights))[:, 0]
    return null / null.sum()


def distance_from_span(vectors, orthonormal):
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    return np.linalg.norm(vectors - orthonormal @ (orthonormal.T @ vectors), axis=0).max()


def assert_orthonormal(vectors):
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-13)


@pytest.fixture
def operator():
    border = sp.csr_array(-np.outer(np.eye(SIZE)[0], TRACE))
    with engine().operator(team_of(None), SIZE, map(sp.csr_array, TERMS), border) as made:
        yield made


def series_of(operator, order, plain, directions=DIRECTIONS):
    solver = DirectSolver(operator)
    solver.move_to(CENTRE)
    return perturbation_series(
        solver, steady(CENTRE), directions, order, accuracy=1e-12, plain=plain
    )


@pytest.fixture
def space(operator):
    made = Subspace(operator, np.c_[TRACE, np.arange(SIZE)])
    vectors = series_of(operator, 2, plain=False).basis.vectors
    for block in vectors[:, :2], vectors[:, 2:]:
        made.extend(block)
        made.projected(), made.gram()
    return made


def test_a_basis_stays_orthonormal_when_vectors_are_nearly_dependent(operator):
    basis, powers = Basis(operator), np.vander(np.linspace(0, 1, SIZE), 40, increasing=True)
    for block in np.split(powers * np.logspace(-20, 20, 40), 8, axis=1):
        rebuilt = basis.combine(basis.extend(block))
        assert np.all(np.abs(rebuilt - block) < 1e-12 * np.linalg.norm(block, axis=0))
    assert_orthonormal(basis.vectors)


def test_a_basis_takes_only_what_is_new(operator):
    basis, random = Basis(operator), np.random.default_rng(1)
    basis.extend(block := random.normal(size=(SIZE, 4)))
    basis.extend(np.c_[block @ random.normal(size=(4, 3)), np.zeros(SIZE)])
    assert basis.size == 4
    basis.extend(random.normal(size=(SIZE, SIZE)))
    assert basis.size == SIZE
    assert_orthonormal(basis.vectors)


@pytest.mark.parametrize(("order", "directions", "size"), [(3, 2, 10), ((2, 3), 2, 12), (2, 4, 15)])
def test_monomials_are_listed_once_by_degree(order, directions, size):
    levels = monomials(order, directions)
    assert len({p for level in levels for p in level}) == series_size(order, directions) == size
    assert all(sum(p) == degree for degree, level in enumerate(levels) for p in level)


@pytest.mark.parametrize("order", [4, (3, 2)])
def test_plain_corrections_are_those_of_the_pseudo_inverse(operator, order):
    series, inverse = series_of(operator, order, plain=True), np.linalg.pinv(matrix(CENTRE), 1e-12)
    expected = {(0, 0): steady(CENTRE)}
    for i, j in series.powers[1:]:
        lower = (expected.get(key, np.zeros(SIZE)) for key in [(i - 1, j), (i, j - 1)])
        expected[i, j] = -inverse @ sum(map(np.matmul, map(matrix, DIRECTIONS), lower))
    assert len(expected) == series_size(order, 2)
    found = series.basis.combine(series.terms)
    np.testing.assert_allclose(found.T, list(expected.values()), atol=1e-12)


def test_the_plain_series_sums_to_the_state(operator):
    series, step = series_of(operator, 8, plain=True), np.array([[0.01, -0.005]])
    total = series.basis.combine(series.terms @ series.coefficients(step)[0])
    np.testing.assert_allclose(total / total.sum(), steady(CENTRE + step[0] @ DIRECTIONS), 1e-11)


@pytest.mark.parametrize("order", [4, (3, 2)])
def test_the_stable_series_spans_what_the_plain_one_does(operator, order):
    plain, stable = (series_of(operator, order, plain).basis for plain in (True, False))
    assert plain.size == stable.size == series_size(order, 2)
    assert distance_from_span(plain.vectors, stable.vectors) < 1e-9
    assert_orthonormal(stable.vectors)


def test_the_stable_series_keeps_growing_where_the_plain_one_collapses(operator):
    plain, stable = (
        series_of(operator, 40, plain, DIRECTIONS[:1]).basis for plain in (True, False)
    )
    far = steady(CENTRE + 50 * DIRECTIONS[0])[:, None]
    assert plain.size < stable.size == 41
    assert distance_from_span(far, stable.vectors) < 1e-12 < distance_from_span(far, plain.vectors)


def test_a_subspace_projects_the_terms_as_it_grows_and_shrinks(space):
    rotation = np.linalg.qr(np.random.default_rng(2).normal(size=(space.size, 3)))[0]
    for each in space, space.restricted(rotation):
        vectors = each.basis.vectors
        images = TERMS @ vectors
        gram = np.einsum("jra,krb->jkab", images, images)
        np.testing.assert_allclose(each.projected(), vectors.T @ images, atol=1e-12)
        np.testing.assert_allclose(each.gram(), gram, atol=1e-12)
        np.testing.assert_allclose(each.readouts[0], TRACE @ vectors, atol=1e-12)


def test_galerkin_leaves_no_residual_in_the_traceless_part_of_the_subspace(space):
    states, vectors = reduced.galerkin(space, POINTS), space.basis.vectors
    traceless = vectors @ scipy.linalg.null_space([TRACE @ vectors])
    for weights, row, residual in zip(POINTS, states.coordinates, states.residuals, strict=True):
        image = matrix(weights) @ vectors @ row
        assert TRACE @ vectors @ row == pytest.approx(1)
        assert np.abs(traceless.T @ image).max() < 1e-13
        assert residual == pytest.approx(np.linalg.norm(image))


def test_least_squares_finds_the_least_residual_at_unit_trace(space):
    states, vectors = reduced.least_squares(space, POINTS), space.basis.vectors
    traceless = vectors @ scipy.linalg.null_space([TRACE @ vectors])
    for weights, row in zip(POINTS, states.coordinates, strict=True):
        start, full = steady(CENTRE), matrix(weights)
        best = start - traceless @ np.linalg.lstsq(full @ traceless, full @ start, rcond=None)[0]
        np.testing.assert_allclose(vectors @ row, best, atol=1e-12)


@pytest.mark.parametrize("solve", [reduced.galerkin, reduced.least_squares])
def test_sensitivities_in_the_whole_space_are_those_of_the_inverse(operator, solve):
    whole = Subspace(operator, np.c_[TRACE, np.arange(SIZE)])
    whole.extend(np.eye(SIZE))
    states, traceless = solve(whole, POINTS[1:2]), scipy.linalg.null_space([TRACE])
    state, inverse = steady(POINTS[1]), np.linalg.inv(traceless.T @ matrix(POINTS[1]) @ traceless)
    functionals = np.array([state / np.linalg.norm(state), np.arange(SIZE)])
    expected = np.linalg.norm(functionals @ traceless @ inverse, axis=1)
    np.testing.assert_allclose(whole.basis.combine(states.coordinates[0]), state, atol=1e-12)
    np.testing.assert_allclose(states.sensitivities[0], expected, 1e-8)


def test_coordinates_that_are_no_numbers_get_an_infinite_residual(space):
    coordinates = np.array([[np.nan] * space.size, [0] * space.size, [1] + [0] * (space.size - 1)])
    residuals = reduced.given_states(space, POINTS, coordinates).residuals
    assert np.isinf(residuals).tolist() == [True, True, False]
