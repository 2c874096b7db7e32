"""A flagged point keeps the observables that its slow modes do not change."""

import numpy as np
import pytest
import qutip

import vpt_hpc as vpt

UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
CHARGE, SPIN = UP.dag() * UP + DOWN.dag() * DOWN, UP.dag() * UP - DOWN.dag() * DOWN


def filling(energy, vb):
    """The rate at which two leads at ±vb/2 fill a level. At −energy they empty it."""
    return sum(0.5 / (1 + np.exp((energy - mu) / 0.15)) for mu in (vb / 2, -vb / 2))


def quantum_dot():
    jumps = []
    for own, other in ((UP, DOWN), (DOWN, UP)):
        for U, where in ((0, other * other.dag()), (20, other.dag() * other)):
            jumps.append((lambda vg, vb, U=U: filling(vg + U, vb), own.dag() * where))
            jumps.append((lambda vg, vb, U=U: filling(-vg - U, vb), own * where))
    return vpt.Model([("vg", CHARGE), 20 * UP.dag() * UP * DOWN.dag() * DOWN], jumps)


def charge(vg, vb):
    """From the rate equation of the three charge states."""
    one = 2 * filling(vg, vb) * 2 * filling(-vg - 20, vb)
    empty = filling(-vg, vb) * 2 * filling(-vg - 20, vb)
    two = 2 * filling(vg, vb) * filling(vg + 20, vb)
    return (one + 2 * two) / (empty + one + two)


@pytest.mark.parametrize(
    ("points", "solver"), [(41, {}), (9, {"method": "multipoint"}), (9, {"linear": "ilu"})], ids=str
)
def test_the_charge_of_a_quantum_dot_whose_spin_hardly_relaxes(points, solver):
    grid = {"vg": np.linspace(-50, 30, points), "vb": np.linspace(-40, 40, points)}
    with pytest.warns(vpt.AccuracyWarning, match="Withheld: spin") as told:
        data = vpt.sweep(quantum_dot(), grid, observables={"N": CHARGE, "spin": SPIN}, **solver)
    blocked = data.sel(vg=-10, vb=0)
    assert blocked.N.item() == pytest.approx(1) and np.isnan(blocked.spin) and not blocked.converged
    assert blocked.reason.item().endswith("Withheld: spin")
    assert data.N.values == pytest.approx(charge(data.vg, data.vb).values, rel=1e-4, abs=1e-34)
    assert len(told) == 1 and "transition" not in data.warnings


@pytest.mark.parametrize("solver", [{}, {"method": "multipoint"}, {"linear": "ilu"}], ids=str)
def test_an_idle_qubit_takes_nothing_from_the_cavity_beside_it(solver):
    a, z = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.sigmaz()
    model, drives = vpt.Model([("F", a + a.dag()), z], [a]), np.array([1e-7, 1e-4, 0.03, 0.1])
    observables = {"n": a.dag() * a, "z": z, "nz": a.dag() * a * z, "twice": lambda n: 2 * n}
    with pytest.warns(vpt.AccuracyWarning, match="several steady states.*Withheld: z, nz"):
        data = vpt.sweep(model, {"F": drives}, observables=observables, **solver)
    assert data.twice.values == pytest.approx(8 * drives**2, rel=1e-4, abs=0)
    assert data.z.isnull().all() and data.nz.isnull().all() and not data.converged.any()


@pytest.mark.filterwarnings("error")
def test_small_values_in_the_limit_of_an_initial_state():
    a, z = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.sigmaz()
    model, pairs = vpt.Model([("F", a + a.dag()), a.dag() * a * z], [a]), a.dag() ** 2 * a**2
    start, drives = qutip.basis([5, 2], [2, 0]), np.array([1e-6, 1e-3])
    data = vpt.sweep(model, {"F": drives}, observables={"G2": pairs}, initial_state=start)
    assert data.G2.values == pytest.approx((drives**2 / 1.25) ** 2, rel=1e-4, abs=0)
    state = vpt.steady_state(model, {"F": 1e-6}, initial_state=start)
    assert state.expect(pairs) == pytest.approx(data.G2[0].item(), rel=1e-4, abs=0)
