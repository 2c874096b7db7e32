import json
import sys

import numpy as np
import pytest
from launch import result_on_each_rank, run
from spectra_oracles import XYZ_POINT, XYZ_SECTORS, XYZ_SUSCEPTIBILITY, decaying, random_model

import vpt_hpc as vpt
from vpt_hpc.analysis.options import Options
from vpt_hpc.analysis.plan import Resources
from vpt_hpc.analysis.solve import Journal
from vpt_hpc.analysis.sweep import evaluate
from vpt_hpc.analysis.task import prepare
from vpt_hpc.errors import StoppedError
from vpt_hpc.linalg import team_of
from vpt_hpc.variational import finders

LOWER, UP = np.array([[0, 0], [1, 0]]), np.diag([1, 0])
REFERENCE = np.array([row[3:] for row in XYZ_SECTORS]).T
COLUMNS = "sector_gaps", "sector_frequencies", "sector_moduli"


@pytest.fixture
def iterative(monkeypatch):
    """Small blocks go the way of large ones."""
    monkeypatch.setattr(finders, "ALWAYS_DENSE", 30)
    monkeypatch.setattr(finders, "NEVER_DENSE", 30)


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
        from vpt_hpc.variational import finders
        layout = dict(ranks_per_group={ranks_per_group})
        model, point = vpt.models.xyz((2, 3)), {XYZ_POINT}
        data = vpt.gaps(model, point, **layout)
        tensor = vpt.sweep(model, point, observables=["susceptibility_tensor"], **layout)
        finders.ALWAYS_DENSE = finders.NEVER_DENSE = 30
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
from vpt_hpc.variational import finders
finders.ALWAYS_DENSE = finders.NEVER_DENSE = 30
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


def test_a_recycled_sweep_follows_level_crossings(monkeypatch):
    model, line = vpt.models.xyz((5,)), XYZ_POINT | {"Jy": np.linspace(1.1, 1.7, 25)}
    dense = vpt.gaps(model, line, modulus=False)
    assert np.abs(dense.sector_frequencies.diff("Jy")).max() > 2
    monkeypatch.setattr(finders, "ALWAYS_DENSE", 30)
    monkeypatch.setattr(finders, "NEVER_DENSE", 30)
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
    monkeypatch.setattr(finders, "_ESCALATION", [(0.1, 4, 1)])
    with pytest.warns(vpt.AccuracyWarning, match="did not converge"):
        data = vpt.sweep(vpt.models.xyz((5,)), XYZ_POINT, observables=["gap"])
    assert np.isnan(data.gap)
    assert not data.converged


class Notebook(Journal):
    """Keeps finished sectors, and asks to stop once it has `limit` of them."""

    def __init__(self, limit):
        self.pieces, self.limit = {}, limit

    def is_stopping(self):
        return len(self.pieces) >= self.limit

    def piece(self, name):
        return self.pieces.get(name)

    def save_piece(self, name, rows):
        self.pieces[name] = rows


def test_a_stopped_run_resumes_with_the_sectors_that_are_left(iterative):
    world, model, journal = team_of(None), vpt.models.xyz((5,)), Notebook(2)
    task = prepare(model, XYZ_POINT, ["sector_gaps"], Options(), Resources.of(world))
    with pytest.raises(StoppedError):
        evaluate(task, world, journal, show_progress=False)
    journal.limit = np.inf
    resumed = evaluate(task, world, journal, show_progress=False)
    fresh = evaluate(task, world, Journal(), show_progress=False)
    np.testing.assert_allclose(resumed.sector_gaps, fresh.sector_gaps, atol=1e-9)
    assert 0 < resumed.eigen_solves <= fresh.eigen_solves - 2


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
