import json
import re
import sys
from itertools import pairwise

import numpy as np
import pytest
import qutip
from launch import result_on_each_rank, run
from spectra_oracles import XYZ_POINT, XYZ_SECTORS, XYZ_SUSCEPTIBILITY, decaying, random_model

import vpt_hpc as vpt
from vpt_hpc.analysis.sweep import evaluate, prepare_sweep
from vpt_hpc.errors import StoppedError
from vpt_hpc.linalg import team_of
from vpt_hpc.linalg.solvers import DirectSolver
from vpt_hpc.models.liouvillian import Liouvillian
from vpt_hpc.representations import steady_forms
from vpt_hpc.runtime.driver import Context, Journal
from vpt_hpc.runtime.options import Options
from vpt_hpc.runtime.plan import Resources
from vpt_hpc.variational import eigensolvers
from vpt_hpc.variational.eigenvalue_refinement import Refiner
from vpt_hpc.variational.ritz import leading_pair

LOWER, UP = np.array([[0, 0], [1, 0]]), np.diag([1, 0])
REFERENCE = np.array([row[3:] for row in XYZ_SECTORS]).T
COLUMNS = "sector_gaps", "sector_frequencies", "sector_moduli"


@pytest.fixture
def iterative(monkeypatch):
    """Small blocks go the way of large ones."""
    monkeypatch.setattr(eigensolvers, "ALWAYS_DENSE", 30)
    monkeypatch.setattr(eigensolvers, "NEVER_DENSE", 30)


def test_dense_blocks_match_the_reference_table():
    data = vpt.gaps(vpt.models.xyz((2, 3)), XYZ_POINT)
    np.testing.assert_allclose([data[name] for name in COLUMNS], REFERENCE, atol=2e-8)
    assert (data.slowest_sector, data.frequency) == ("k=(0,0) odd", 0)
    assert data.gap == pytest.approx(0.160786582)


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_krylov_solves_match_the_reference_table(iterative, linear):
    data = vpt.gaps(vpt.models.xyz((2, 3)), XYZ_POINT, linear=linear)
    np.testing.assert_allclose([data[name] for name in COLUMNS], REFERENCE, atol=2e-8)
    assert data.residual <= 1e-8
    assert data.products > 0


def test_related_sectors_are_solved_once():
    assert vpt.gaps(vpt.models.xyz((2, 3)), XYZ_POINT, modulus=False).eigen_solves == 8


@pytest.mark.parametrize(("ranks", "ranks_per_group"), [(2, 1), (2, 2)])
def test_ranks_match_the_reference_table(ranks, ranks_per_group):
    code = f"""
        import vpt_hpc as vpt
        from vpt_hpc.variational import eigensolvers
        layout = dict(ranks_per_group={ranks_per_group})
        model, point = vpt.models.xyz((2, 3)), {XYZ_POINT}
        data = vpt.gaps(model, point, **layout)
        tensor = vpt.sweep(model, point, observables=["susceptibility_tensor"], **layout)
        eigensolvers.ALWAYS_DENSE = eigensolvers.NEVER_DENSE = 30
        line = point | dict(Jy=[1.3, 1.31, 1.32])
        swept = vpt.gaps(vpt.models.xyz((4,)), line, symmetry="none", linear="lu", **layout)
        result = [
            [data[name].values.tolist() for name in {COLUMNS}],
            tensor.susceptibility_tensor.values.tolist(),
            [swept.gap.values.tolist(), swept.smallest_modulus.values.tolist()],
        ]
    """
    first, second = result_on_each_rank(code, ranks)
    assert first == second
    np.testing.assert_allclose(first[0], REFERENCE, atol=2e-8)
    np.testing.assert_allclose(first[1], XYZ_SUSCEPTIBILITY, atol=2e-4)
    dense = vpt.gaps(vpt.models.xyz((4,)), XYZ_POINT | {"Jy": [1.3, 1.31, 1.32]})
    np.testing.assert_allclose(first[2], [dense.gap, dense.smallest_modulus], atol=1e-7)


def test_the_scipy_engine_matches_lapack():
    line = XYZ_POINT | {"Jy": [1.3, 1.31, 1.32]}
    code = f"""
import sys
sys.modules["petsc4py"] = None
import vpt_hpc as vpt
from vpt_hpc.variational import eigensolvers
eigensolvers.ALWAYS_DENSE = eigensolvers.NEVER_DENSE = 30
data = vpt.gaps(vpt.models.xyz((4,)), {line}, symmetry="parity")
assert data.engine == "scipy" and data.products
print([data[name].values.tolist() for name in {COLUMNS}])
"""
    done = run([sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr
    dense = vpt.gaps(vpt.models.xyz((4,)), line, symmetry="parity")
    np.testing.assert_allclose(json.loads(done.stdout), [dense[n] for n in COLUMNS], atol=1e-7)


@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize(
    ("lattice", "levels", "parity"),
    [
        (vpt.Lattice.chain(4), 2, True),
        (vpt.Lattice.chain(3, periodic=False), 2, False),
        (vpt.Lattice.chain(2, periodic=False, levels=3), 3, True),
    ],
)
def test_random_models_match_qutip(request, is_dense, lattice, levels, parity):
    if not is_dense:
        request.getfixturevalue("iterative")
    model, liouvillian = random_model(2, lattice, levels, parity)
    data = vpt.gaps(model, {"g": 0.8}, keep_modes=True)
    full = liouvillian(0.8)
    values = decaying(full)
    assert data.gap == pytest.approx(-values.real.max(), abs=1e-7)
    assert data.frequency == pytest.approx(abs(values[values.real.argmax()].imag), abs=1e-7)
    assert data.smallest_modulus == pytest.approx(np.abs(values).min(), abs=1e-7)
    for block, mode, value in zip(
        vpt.sectors(model, {"g": 0.8}), data["mode"].values, data.eigenvalue.values, strict=True
    ):
        np.testing.assert_allclose(full @ mode.ravel("F"), value * mode.ravel("F"), atol=1e-7)
        assert np.linalg.norm(block.to_vector(mode)) == pytest.approx(1)


def test_modes_of_related_sectors_are_eigenvectors_of_their_own_blocks():
    model = vpt.models.xyz((2, 2))
    ring = vpt.models.xyz((5,))
    for case in (model, ring):
        data = vpt.gaps(case, XYZ_POINT, keep_modes=True, modulus=False)
        for index, block in enumerate(vpt.sectors(case, XYZ_POINT)):
            vector, value = block.to_vector(data["mode"][index].values), data.eigenvalue[index]
            assert np.linalg.norm(vector) == pytest.approx(1)
            np.testing.assert_allclose(block.matrix() @ vector, value.item() * vector, atol=1e-8)


@pytest.mark.slow
def test_a_recycled_sweep_follows_level_crossings(monkeypatch):
    model, line = vpt.models.xyz((5,)), XYZ_POINT | {"Jy": np.linspace(1.1, 1.7, 25)}
    dense = vpt.gaps(model, line, modulus=False)
    assert np.abs(dense.sector_frequencies.diff("Jy")).max() > 2
    monkeypatch.setattr(eigensolvers, "ALWAYS_DENSE", 30)
    monkeypatch.setattr(eigensolvers, "NEVER_DENSE", 30)
    recycled = vpt.gaps(model, line, modulus=False)
    np.testing.assert_allclose(recycled.sector_gaps, dense.sector_gaps, atol=1e-6)
    assert recycled.residual.max() <= 1e-8
    assert recycled.eigen_solves < 0.6 * dense.eigen_solves


def test_a_mode_that_leads_only_in_a_narrow_window_is_found(iterative):
    """The modes of uncoupled qubits never change, so every stale one has no residual at all."""
    row = vpt.Lattice(3)
    rates = [lambda x: 1 + x, lambda x: 2 - x, lambda x: 1.39 + 30 * (x - 0.41) ** 2]
    model = vpt.Model(
        [(3.0 * (site + 1), row.at(site, UP)) for site in range(3)],
        [(rate, row.at(site, LOWER)) for site, rate in enumerate(rates)],
    )
    x = np.linspace(0, 1, 101)
    expected = np.array([[rate(value) / 2 for value in x] for rate in rates])
    data = vpt.gaps(model, {"x": x}, symmetry="none", modulus=False)
    np.testing.assert_allclose(data.gap, expected.min(axis=0), atol=1e-8)
    assert data.frequency[41] == pytest.approx(9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_scale_the_answer(iterative, unit):
    model = vpt.models.xyz((2, 2))
    plain = vpt.gaps(model, XYZ_POINT, symmetry="parity")
    scaled = vpt.gaps(model, {n: unit * value for n, value in XYZ_POINT.items()}, symmetry="parity")
    for name in COLUMNS:
        np.testing.assert_allclose(scaled[name] / unit, plain[name], atol=1e-7)


def test_a_tiny_gap_is_resolved():
    model, point = vpt.models.kerr(14), {"Delta": -9, "K": 3, "F": 1.2, "kappa": 0.01}
    values = decaying(vpt.sectors(model, point)[0].matrix().toarray())
    assert vpt.gaps(model, point).gap == pytest.approx(-values.real.max(), rel=1e-8)


def test_a_conserved_quantity_gives_no_gap_and_no_damping_is_flagged():
    dephasing = vpt.Model([UP], [("gamma", UP)])
    with pytest.warns(vpt.AccuracyWarning, match="nothing is damped"):
        data = vpt.gaps(dephasing, {"gamma": [0, 1]})
    assert data.converged.values.tolist() == [False, True]
    np.testing.assert_allclose(data.gap, [np.nan, 0], atol=1e-12)


def test_sweeps_have_gap_observables():
    line = XYZ_POINT | {"gamma": [0, 1]}
    with pytest.warns(vpt.AccuracyWarning, match="1 of 2 points"):
        data = vpt.sweep(vpt.models.xyz((2, 3)), line, observables=["mz", "gap", "sector_gaps"])
    np.testing.assert_allclose(data.gap, [np.nan, 0.160786582], atol=1e-8)
    np.testing.assert_allclose(data.sector_gaps.sel(gamma=1), REFERENCE[0], atol=1e-8)
    assert "state" not in data


def test_a_failed_eigenvalue_solve_flags_its_point(iterative, monkeypatch):
    monkeypatch.setattr(eigensolvers, "ESCALATION", [(0.1, 4, 1)])
    with pytest.warns(vpt.AccuracyWarning, match="did not converge"):
        data = vpt.sweep(vpt.models.xyz((5,)), XYZ_POINT, observables=["gap"])
    assert np.isnan(data.gap)
    assert not data.converged


class Notebook(Journal):
    """Keeps each batch of finished gaps, and asks to stop once it has `limit` of them."""

    def __init__(self, limit):
        super().__init__(lambda: len(self.sectors) >= self.limit)
        self.sectors, self.limit = [], limit

    def restore(self, table):
        for rows in self.sectors if table.name == "gaps" else ():
            table.update(rows)

    def save(self, table, at_once):
        if table.name == "gaps" and table.changed.any():
            self.sectors.append(table.rows(np.flatnonzero(table.changed)))
            table.changed[:] = False


def test_a_stopped_run_resumes_with_the_sectors_that_are_left(iterative):
    world, model, journal = team_of(None), vpt.models.xyz((5,)), Notebook(2)
    sweep = prepare_sweep(model, XYZ_POINT, ["sector_gaps"], Options(), here := Resources.of(world))
    with pytest.raises(StoppedError):
        evaluate(sweep, Context(world, here, journal=journal))
    journal.limit = np.inf
    resumed, fresh = (
        evaluate(sweep, Context(world, here, journal=j)) for j in (journal, Journal())
    )
    np.testing.assert_allclose(resumed.sector_gaps, fresh.sector_gaps, atol=1e-9)
    assert 0 < resumed.eigen_solves <= fresh.eigen_solves - 2


@pytest.mark.parametrize("method", ["auto", "pointwise"])
def test_a_run_stopped_inside_its_only_sector_keeps_the_finished_gaps(method):
    world, journal = team_of(None), Notebook(1)
    grid = {"Delta": np.linspace(-2, 2, 7), "K": 1, "F": 0.5, "kappa": 1}
    here = Resources.of(world)
    sweep = prepare_sweep(vpt.models.kerr(8), grid, ["gap"], Options(method), here)
    with pytest.raises(StoppedError):
        evaluate(sweep, Context(world, here, journal=journal))
    assert 0 < sum(len(rows["points"]) for rows in journal.sectors) < 7
    journal.limit = np.inf
    resumed = evaluate(sweep, Context(world, here, journal=journal))
    np.testing.assert_allclose(resumed.gap, evaluate(sweep, Context(world, here)).gap, atol=1e-9)


def test_bad_input_is_refused():
    model = vpt.models.xyz((2, 2))
    with pytest.raises(vpt.InputError, match="no series"):
        vpt.gaps(model, XYZ_POINT, method="pt")
    with pytest.raises(vpt.InputError, match="Only sweep"):
        vpt.steady_state(model, XYZ_POINT).expect("gap")
    with pytest.raises(vpt.InputError, match="clashes"):
        vpt.gaps(vpt.Model([("gap", UP)], [LOWER]), {"gap": 1})
    with pytest.raises(vpt.InputError, match="unknowns need"):
        vpt.sweep(vpt.models.xyz((4, 4)), XYZ_POINT, observables=["gap"], memory="20 GiB")


def assert_covers(estimate, value, exact, noise=0):
    """`noise` is the error of the exact answer."""
    np.testing.assert_array_less(np.abs(value - exact), 3 * estimate + noise)


def slow_qubits(*rates):
    """Precessing qubits with these decay rates, beside two that relax fast."""
    row = vpt.Lattice(len(rates) + 2)
    hamiltonian = [(3 + 2 * site, row.at(site, UP)) for site in range(len(rates))]
    hamiltonian += [row.at(len(rates) + site, LOWER + LOWER.T) for site in (0, 1)]
    return vpt.Model(hamiltonian, [(r, row.at(i, LOWER)) for i, r in enumerate((*rates, 1, 1))])


def cat_qubit(levels, loss):
    a = qutip.destroy(levels)
    kerr, drive, jumps = a.dag() ** 2 * a**2, a**2 + a.dag() ** 2, [loss**0.5 * a, a**2]
    model = vpt.Model([kerr.full(), ("G", drive.full())], [jump.full() for jump in jumps])

    def bit_flip(G):
        """ρ ↦ Re ρ + Im ρ makes the odd block real, which LAPACK solves sooner."""
        odd = np.add.outer(range(levels), range(levels)).ravel() % 2 == 1
        transposed = np.arange(levels**2).reshape(levels, levels).T.ravel()
        full = qutip.liouvillian(kerr + G * drive, jumps).full()
        block = (full.real + full.imag[:, transposed])[np.ix_(odd, odd)]
        return -np.linalg.eigvals(block).real.max()

    return model, bit_flip


@pytest.mark.parametrize("is_dense", [True, False])
def test_every_quantity_has_an_error_that_covers_it(request, is_dense):
    if not is_dense:
        request.getfixturevalue("iterative")
    model, liouvillian = random_model(1, vpt.Lattice.chain(3))
    data = vpt.gaps(model, {"g": 0.8}, tol=1e-5, symmetry="none")
    values = decaying(liouvillian(0.8))
    slowest = values[values.real.argmax()]
    for names, exact in {
        ("gap", "sector_gaps"): -slowest.real,
        ("frequency", "sector_frequencies"): abs(slowest.imag),
        ("smallest_modulus", "sector_moduli"): np.abs(values).min(),
    }.items():
        for name in names:
            assert_covers(data[f"{name}_error"], data[name], exact, noise=1e-13)
            assert 0 < data[f"{name}_error"] <= (1e-12 if is_dense else 1e-4 * abs(slowest))


def test_errors_are_in_the_users_units_and_their_names_are_taken():
    model = vpt.Model([("omega", UP)], [("gamma", LOWER)])
    data = vpt.gaps(model, {"omega": 3e9, "gamma": 1e9})
    assert 1e-17 < data.gap_error / data.gap < 1e-13
    with pytest.raises(vpt.InputError, match="clashes"):
        vpt.gaps(vpt.Model([("gap_error", UP)], [LOWER]), {"gap_error": 1})


@pytest.mark.parametrize("is_dense", [True, False])
def test_the_error_at_an_exceptional_point_is_a_square_root(request, is_dense):
    """Resonance fluorescence, with dephasing so that the two modes that merge are the slowest."""
    if not is_dense:
        request.getfixturevalue("iterative")
    row, flip = vpt.Lattice(3), LOWER + LOWER.T
    model = vpt.Model(
        [("Omega", row.at(0, flip / 2)), row.at(1, flip), row.at(2, UP)],
        [row.at(0, LOWER), (2, row.at(0, UP)), (4, row.at(1, LOWER)), (5, row.at(2, LOWER))],
    )
    Omega = np.array([0.2, 0.25, 0.3])
    data = vpt.gaps(model, {"Omega": Omega}, symmetry="none", modulus=False)
    assert data.products > 0 or is_dense
    assert_covers(data.gap_error, data.gap, 1.25 - np.sqrt(0.25**2 - Omega**2 + 0j).real, 1e-15)
    assert 1e-9 < data.gap_error[1] < (1e-6 if is_dense else 1.25e-4)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_long_jordan_chain_warns_and_its_error_covers_it(request, is_dense):
    if not is_dense:
        request.getfixturevalue("iterative")
    levels = np.eye(9)
    steps = [("g", np.outer(lower, upper)) for lower, upper in pairwise(levels)]
    model = vpt.Model([np.diag(range(9))], [*steps, *((8, np.diag(level)) for level in levels)])
    with pytest.warns(vpt.AccuracyWarning, match="gap misses rtol at 1 of 1 points"):
        data = vpt.gaps(model, {"g": 1}, symmetry="none", modulus=False)
    assert_covers(data.gap_error, data.gap, 1)
    assert data.gap_error < 0.3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "G"), [("multipoint", [3, 3.4]), ("pointwise", [3.2])])
def test_a_bit_flip_rate_meets_rtol_whatever_tol_is(iterative, method, G):
    model, bit_flip = cat_qubit(20, 1e-3)
    exact = np.array([bit_flip(value) for value in G])
    data = vpt.gaps(model, {"G": G}, tol=1e-4, method=method, modulus=False)
    assert exact.max() < 1e-6
    np.testing.assert_allclose(data.gap, exact, rtol=1e-4)
    np.testing.assert_array_less(data.gap_error, 1e-4 * data.gap)
    assert_covers(data.gap_error, data.gap, exact, noise=1e-12)


def test_the_error_from_a_left_eigenvector_is_sharp():
    model, liouvillian = random_model(1, vpt.Lattice.chain(3))
    values = {"g": np.linspace(0.5, 1, 10)}
    family, ratios = Liouvillian(model, values, 10), []
    basis = steady_forms([family], "none").sparse.basis
    with basis.operator(family, team_of(None)) as operator:
        trace = basis.traces()[0]
        eigensolver = eigensolvers.SlowestDecay(
            DirectSolver(operator), trace / np.linalg.norm(trace)
        )
        refiner = Refiner(eigensolver, 1e-4, recycles=True)
        for weights, damping, g in zip(family.weights, family.damping, values["g"], strict=True):
            exact = eigensolver.dense(weights, damping, 1e-8, 1e-4).vector
            space = eigensolver.subspace()
            space.extend(eigensolver.real_span(exact + 1e-7 * operator.noise()))
            rough = leading_pair(space, weights, eigensolver.rank, damping, 1e-4)
            mode = refiner.refine(weights, damping, 1e-4, rough, space)
            error = np.abs(decaying(liouvillian(g)) / family.unit - mode.eigenvalue).min()
            ratios.append(mode.error / error)
    assert np.all(np.abs(np.log(ratios)) < np.log(3))


@pytest.mark.filterwarnings("error")
def test_tiny_rates_are_ranked_although_they_differ_by_less_than_tol(iterative):
    """The coherence is slower than the population, which turns less."""
    rate = np.array([2e-9, 4e-9, 1e-7])
    data = vpt.gaps(slow_qubits("rate"), {"rate": rate}, symmetry="none", modulus=False)
    np.testing.assert_allclose(data.gap, rate / 2, rtol=1e-4)
    np.testing.assert_allclose(data.frequency, 3)
    assert vpt.gaps(slow_qubits(2e-9), modulus=False).frequency == pytest.approx(3)


def test_a_gap_that_drowns_in_rounding_stays_and_warns_once():
    model = vpt.Model([], [("rate", LOWER), UP])
    with pytest.warns(vpt.AccuracyWarning) as caught:
        data = vpt.gaps(model, {"rate": [1e-13, 1e-12, 1e-7]})
    assert [str(warning.message) for warning in caught] == [data.warnings]
    assert re.fullmatch(
        r"gap misses rtol at 2 of 3 points, with a relative error of up to \de-03 at "
        r"rate = 1e-13\. .*Raise rtol.*\.",
        data.warnings,
    )
    assert data.converged.all()
    assert_covers(data.gap_error, data.gap, data.rate)


@pytest.mark.filterwarnings("error")
def test_a_gap_of_zero_is_quiet_and_cheap(iterative):
    ring, hop = vpt.Lattice.chain(4), np.kron(LOWER, LOWER.T)
    model = vpt.Model([("J", ring.on_bonds(hop + hop.T))], [ring.on_sites(UP)])
    data = vpt.gaps(model, {"J": np.linspace(0.5, 2, 7)}, symmetry="none")
    assert data.gap.max() < 1e-14
    assert data.gap_error.max() < 1e-13
    assert data.left_solves <= 2


def test_ordinary_gaps_need_no_left_eigenvectors(iterative):
    line = XYZ_POINT | {"Jy": np.linspace(1.0, 1.2, 9)}
    data = vpt.gaps(vpt.models.xyz((4,)), line, symmetry="parity", modulus=False)
    assert data.products > 0
    assert data.left_solves == 0
    assert (data.sector_gaps_error <= 1e-4 * data.sector_gaps).all()


def test_ranks_refine_a_tiny_gap_together():
    code = """
        import numpy as np
        import vpt_hpc as vpt
        from vpt_hpc.variational import eigensolvers
        eigensolvers.ALWAYS_DENSE = eigensolvers.NEVER_DENSE = 30
        row, lower = vpt.Lattice(3), np.eye(2, k=1)
        hamiltonian = [row.at(0, np.diag([0, 3])), *(row.at(i, lower + lower.T) for i in (1, 2))]
        jumps = [(rate, row.at(i, lower)) for i, rate in enumerate(["rate", 1, 1])]
        model, line = vpt.Model(hamiltonian, jumps), {"rate": [1e-9, 2e-9]}
        data = vpt.gaps(model, line, symmetry="none", modulus=False, ranks_per_group=2)
        result = [data.gap.values.tolist(), data.gap_error.values.tolist(), data.left_solves]
    """
    first, second = result_on_each_rank(code, 2)
    assert first == second
    gap, error, left_solves = map(np.array, first)
    assert_covers(error, gap, [5e-10, 1e-9])
    assert left_solves > 0
    assert (error <= 1e-4 * gap).all()


def test_a_cat_qubit_on_the_scipy_engine_is_right_and_raises_no_warning():
    """Its slow mode's image is the small difference of large terms."""
    code = """
import sys, warnings
sys.modules["petsc4py"] = None
import numpy as np
import vpt_hpc as vpt
warnings.simplefilter("error")
a = np.diag(np.sqrt(np.arange(1, 36)), 1)
model = vpt.Model([a.T @ a.T @ a @ a, ("G", a @ a + a.T @ a.T)], [a, a @ a])
data = vpt.gaps(model, {"G": [4, 8, 12, 16]}, modulus=False)
print([data.gap.values.tolist(), data.gap_error.values.tolist()])
"""
    done = run([sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr
    gap, error = np.array(json.loads(done.stdout))
    exact = [cat_qubit(36, 1)[1](G) for G in (4, 8, 12, 16)]
    np.testing.assert_allclose(gap, exact, rtol=1e-4)
    assert_covers(error, gap, exact, noise=1e-11)
