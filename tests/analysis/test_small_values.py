"""Values far below `tol` are right to `rtol`, and their errors are honest."""

from itertools import chain

import numpy as np
import pytest
import qutip
from exact import ExactState, judge
from launch import result_on_each_rank
from small_models import EIT, EIT_GRID, JAYNES_CUMMINGS, JC_GRID, JC_OBSERVABLES, projector

import vpt_hpc as vpt
from vpt_hpc.linalg import engine

pytestmark = pytest.mark.filterwarnings("error::vpt_hpc.AccuracyWarning")

SOLVERS = [
    {},
    {"method": "multipoint", "linear": "lu"},
    {"method": "multipoint", "linear": "ilu"},
    {"method": "vpt"},
    {"method": "pt"},
    {"method": "pointwise", "linear": "ilu"},
]


def by_solver(solvers=SOLVERS):
    return pytest.mark.parametrize("solver", solvers, ids=lambda s: "-".join(s.values()) or "auto")


def assert_right(data, name, exact, rtol=1e-4, known_to=1e-9):
    values, errors = data[name].values, data[f"{name}_error"].values
    assert np.all(np.abs(values - exact) <= rtol * np.abs(exact))
    assert np.all(np.abs(values - exact) <= 10 * errors + known_to * np.abs(exact))
    assert np.all(errors <= rtol * np.abs(values))


@by_solver()
def test_the_populations_of_an_eit_map(solver):
    grid = EIT_GRID if not solver else {name: axis[1::2] for name, axis in EIT_GRID.items()}
    data = vpt.sweep(EIT, grid, observables={"P2": projector(2)}, **solver)
    assert (data.P2 > 0).all() and (data.P2_error <= 1e-4 * data.P2).all()
    assert data.P2.sel(d=-4.5, v=67.5) == pytest.approx(3.39666e-10, rel=1e-4, abs=0)


@pytest.mark.filterwarnings("ignore:The top level")
@by_solver(SOLVERS[:4])
@pytest.mark.slow
def test_g2_of_a_jaynes_cummings_map(solver):
    grid = JC_GRID if not solver else JC_GRID | {"Delta": np.linspace(-15, 15, 11)}
    data = vpt.sweep(JAYNES_CUMMINGS, grid, observables=JC_OBSERVABLES, **solver)
    assert (data.g2 > 0).all() and (data.g2_error <= 1e-4 * data.g2).all()
    assert data.g2.isel(Delta=-1, F=1) == pytest.approx(0.763348, rel=1e-4)


RING = {"Delta": 0, "U": 5, "J": 0.5, "kappa": 1, "F": 1e-4}


def test_g2_of_one_state_of_a_bose_hubbard_ring():
    state = vpt.steady_state(vpt.models.bose_hubbard((5,), levels=3), RING)
    ring, a = vpt.Lattice.chain(5, levels=3), qutip.destroy(3)
    n, pairs = ring.at(0, a.dag() * a), ring.at(0, a.dag() ** 2 * a**2)
    assert state.expect(pairs) / state.expect(n) ** 2 == pytest.approx(5 / 26, rel=1e-5)
    assert state.expect("g2") == pytest.approx(0.1923077, rel=1e-5)
    assert 0 < state.error(pairs) < 1e-4 * state.expect(pairs)


def test_g2_of_an_optomechanical_cavity():
    a, b = qutip.destroy(3) & qutip.qeye(12), qutip.qeye(3) & qutip.destroy(12)
    n = a.dag() * a
    static = b.dag() * b + 0.5 * n * (b + b.dag()) + 1e-4 * (a + a.dag())
    model = vpt.Model([static, ("d", -n)], [0.1**0.5 * a, 1e-3**0.5 * b])
    observables = {"n": n, "G2": a.dag() ** 2 * a**2, "g2": lambda G2, n: G2 / n**2}
    data = vpt.sweep(model, {"d": np.linspace(-1.5, 1, 51)}, observables=observables)
    assert (data.g2 > 0).all()
    assert data.g2[1] == pytest.approx(1.3663, rel=1e-3)


@by_solver()
def test_a_linear_cavity_over_twelve_decades_of_drive(solver):
    grid = {"F": np.geomspace(1e-14, 1e-2, 25), "Delta": [-1, 0, 2], "K": 0, "kappa": 1}
    data = vpt.sweep(vpt.models.kerr(6), grid, observables=["n", "a"], **solver)
    photons = (data.F**2 / (data.Delta**2 + 0.25)).values
    assert_right(data, "n", photons)
    assert np.abs(data.a.values) == pytest.approx(photons**0.5, rel=1e-4, abs=0)


@by_solver(SOLVERS[:3])
def test_weakly_driven_spins_on_a_lattice(solver):
    ring, lower = vpt.Lattice.chain(4), qutip.sigmam()
    up = lower.dag() * lower
    hamiltonian = [("F", ring.on_sites(qutip.sigmax())), ("V", ring.on_bonds(up & up))]
    observables = {"up": ring.at(0, up), "pair": ring.at((0, 1), up, up)}
    grid = {"F": np.geomspace(1e-7, 1e-4, 7), "V": [0, 1, 30]}
    model = vpt.Model(hamiltonian, [ring.on_sites(lower)])
    data = vpt.sweep(model, grid, observables=observables, **solver)
    assert_right(data, "up", (4 * data.F**2 + 0 * data.V).values, known_to=1e-6)
    assert_right(data, "pair", (16 * data.F**4 / (1 + data.V**2)).values, known_to=1e-6)


@pytest.mark.parametrize(
    ("ranks", "others", "engine"),
    [
        (2, [{"ranks_per_group": 2}, {"ranks_per_group": 2, "linear": "ilu"}], "petsc"),
        (None, [{"linear": "ilu"}], "scipy"),
    ],
)
def test_on_several_ranks_and_without_petsc(ranks, others, engine):
    code = f"""
        import sys
        if {engine == "scipy"}:
            sys.modules["petsc4py"] = None
        import numpy as np, vpt_hpc as vpt
        grid = dict(F=np.geomspace(1e-6, 1e-4, 5), Delta=np.linspace(-1, 1, 5), K=3, kappa=1)
        result = []
        for solver in [dict(method="multipoint"), *{others}]:
            data = vpt.sweep(vpt.models.kerr(8), grid, observables=["g2"], **solver)
            found = vpt.spectrum(
                vpt.Model([[[0, 1e-4], [1e-4, 0]]], [[[0, 1], [0, 0]]]),
                operators=dict(s=[[0, 1], [0, 0]]), omega=np.linspace(-5, 5, 27), **solver)
            warnings = data.warnings + found.warnings
            result.append([data.g2.values.tolist(), found.s.values[-1], warnings, data.engine])
    """
    Delta = np.linspace(-1, 1, 5)
    g2 = (Delta**2 + 0.25) / ((Delta + 1.5) ** 2 + 0.25)
    for values, wing, warnings, used in chain(*result_on_each_rank(code, ranks)):
        assert np.array(values) == pytest.approx(np.tile(g2, (5, 1)), rel=1e-4)
        assert wing == pytest.approx(2.50956e-18, rel=1e-4, abs=0)
        assert (warnings, used) == ("", engine)


@pytest.mark.parametrize("seed", [*range(20), 686, 1202, 2622])
@pytest.mark.slow
def test_random_models_against_extended_precision(seed):
    verdicts = list(judge(seed, checked=2 if seed < 20 else 4))
    assert not [v for v in verdicts if v.is_silently_wrong or v.is_underestimated]
    # This one is at the limit of ILU, which on PETSc 3.22 stalls at one point and says so.
    may_warn = seed == 1202 and not engine().versions["petsc"].startswith("3.18")
    assert may_warn or not [v for v in verdicts if v.is_told]


def test_an_estimate_that_had_to_be_refined_is_sharp():
    a = qutip.destroy(12)
    pairs, grid = a.dag() ** 2 * a**2, {"Delta": np.linspace(-6, 6, 400), "F": 1e-3}
    model = vpt.Model([("Delta", a.dag() * a), ("F", a + a.dag()), pairs], [a])
    data = vpt.sweep(model, grid, observables={"G2": pairs}, method="multipoint", linear="ilu")
    data = data.where(~data.anchor, drop=True).isel(Delta=slice(None, None, 8))
    hamiltonians = (D * a.dag() * a + 1e-3 * (a + a.dag()) + pairs for D in data.Delta.values)
    exact = [ExactState(H.full(), [(1, a.full())]).expect(pairs.full()) for H in hamiltonians]
    ratios = data.G2_error.values / np.abs(data.G2.values - exact)
    assert len(ratios) > 20 and np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.9


@by_solver(SOLVERS[:3])
def test_a_population_that_is_zero_does_not_warn(solver):
    grid = {"F": [0, 0.1], "Delta": np.linspace(-1, 1, 9), "K": 1, "kappa": 1}
    data = vpt.sweep(vpt.models.kerr(8), grid, observables=["n", "a"], **solver).sel(F=0)
    assert not data.n.any() and not data.a.any()


@by_solver(SOLVERS[:3])
def test_a_dark_state_does_not_warn(solver):
    probe, pump = (qutip.projection(3, n, 2) + qutip.projection(3, 2, n) for n in (0, 1))
    jumps = [qutip.projection(3, n, 2) for n in (0, 1)]
    model = vpt.Model([("p", probe), pump, ("d", projector(2))], jumps)
    grid = {"p": [0.01, 0.3, 1], "d": np.linspace(-2, 2, 7)}
    data = vpt.sweep(model, grid, observables={"excited": projector(2)}, **solver)
    assert (data.excited >= 0).all() and data.excited.max() < 1e-15


def test_the_dark_line_of_the_xyz_model_costs_little():
    J, model = np.linspace(0.8, 1.2, 9), vpt.models.xyz((2, 3))
    grid = {"Jx": J, "Jy": J, "Jz": 1, "gamma": 1}
    loose, data = (vpt.sweep(model, grid, rtol=rtol) for rtol in (0.5, 1e-4))
    assert data.anchors <= loose.anchors + 2
    assert np.abs(data.sxx.values.diagonal()).max() < 1e-7


def test_a_tolerance_beyond_double_precision_warns_once():
    grid = {"F": 0.5, "Delta": np.linspace(-1, 1, 9), "K": 1, "kappa": 1}
    with pytest.warns(vpt.AccuracyWarning, match="n misses rtol at 9 of 9 .* raise rtol") as told:
        data = vpt.sweep(vpt.models.kerr(16), grid, observables=["n"], rtol=1e-17)
    assert len(told) == 1 and data.converged.all() and (data.n_error > 1e-17 * data.n).all()


@by_solver([{}, {"linear": "ilu"}, {"method": "pointwise"}])
def test_the_wings_of_a_weak_mollow_spectrum(solver):
    omega, rabi = np.linspace(-5, 5, 101), 2e-4
    model = vpt.Model(rabi / 2 * qutip.sigmax(), [qutip.sigmam()])
    data = vpt.spectrum(model, operators={"S": qutip.sigmam()}, omega=omega, **solver)
    # Mollow, Phys. Rev. 188, 1969 (1969).
    below = (
        (omega**2 + 0.25) * ((0.5 + rabi**2 - omega**2) ** 2 + 2.25 * omega**2) * (1 + 2 * rabi**2)
    )
    assert_right(data, "S", rabi**4 * (omega**2 + rabi**2 / 2 + 1) / below)
    assert data.S[-1] == pytest.approx(2.50956e-18, rel=1e-4, abs=0)


def test_the_spectrum_of_a_weakly_driven_cavity():
    a, lower = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.destroy(2)
    hamiltonian = 5j * (a.dag() * lower - lower.dag() * a) + 1e-3 * (a + a.dag())
    model = vpt.Model(hamiltonian, [2 * a, 0.2**0.5 * lower])
    data = vpt.spectrum(model, operators={"S": a}, omega=np.linspace(-10, 10, 40))
    assert (data.S > 0).all() and (data.S_error < 1e-4 * data.S).all()
    assert data.S[-1] == pytest.approx(1.688e-18, rel=1e-3, abs=0)


def test_a_weak_nonlinear_response():
    a, omega = qutip.destroy(5), np.linspace(-2, 2, 21)
    model = vpt.Model([("F", a + a.dag())], [a])
    asked = {"field": a + a.dag(), "observables": {"G2": a.dag() ** 2 * a**2}, "omega": omega}
    data = vpt.response(model, {"F": [1e-6, 1e-4]}, **asked)
    # The state stays coherent, with G2 = |α|⁴ and α = −2iF.
    assert_right(data, "G2", (32 * data.F**3 / (0.5 - 1j * data.omega)).values)


def test_the_entropy_of_a_pure_state_does_not_warn():
    grid = {"Jx": 0.9, "Jy": [0.9, 1], "Jz": 1, "gamma": 1}
    data = vpt.sweep(vpt.models.xyz((2, 3)), grid, observables=["entropy"])
    assert data.entropy[0] <= data.entropy_error[0] < 1e-10
