"""Cluster mean field, against closed forms and the mean-field equations of motion."""

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("error::vpt_hpc.AccuracyWarning")
X, Y, Z, LOWER = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
XYZ = {"Jx": 0.9, "Jz": 1, "gamma": 1}


def spins(shape, Jy, **solver):
    lattice = vpt.Lattice.square(shape)
    asked = {
        n: lattice.on_sites(s) / lattice.site_count for n, s in zip("xyz", (X, Y, Z), strict=True)
    }
    return vpt.mean_field(vpt.models.xyz(shape), XYZ | {"Jy": Jy}, observables=asked, **solver)


@pytest.mark.parametrize(
    "solver", [{}, {"method": "multipoint"}, {"linear": "ilu"}, {"linear": "no_jump"}]
)
@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((1, 1), [0.5734448398, 0.4054867349, 0.4419417382]),
        ((2, 2), [0.557232564, 0.4103975059, 0.4504972377]),
    ],
)
def test_known_order_parameters(shape, expected, solver):
    data = spins(shape, [1.15, 1.2], **solver).sel(Jy=1.2)
    assert [abs(data[name].item()) for name in "xyz"] == pytest.approx(expected, abs=1e-7)
    assert data.stability > 0


def test_one_site_orders_at_the_closed_form_transition():
    data = spins((1, 1), 1.0390625 + np.array([-1e-2, 1e-2]))
    assert abs(data.x[0]) < 1e-7 and abs(data.x[1]) > 1e-2
    assert data.z[1].item() == pytest.approx(-1 / np.sqrt(256 * 0.1 * 0.0490625), abs=1e-6)


def test_a_cluster_with_symmetry_finds_what_it_does_without():
    found, plain = (spins((6,), [0.95, 1.6], symmetry=own) for own in ("auto", "none"))
    assert found.unknowns < 0.6 * plain.unknowns
    for name in "x", "z", "stability":
        assert np.abs(found[name].values) == pytest.approx(
            np.abs(plain[name].values), 1e-2 if name == "stability" else 1e-5, 1e-6
        )


def test_a_driven_bose_hubbard_lattice_settles_where_its_equation_of_motion_does():
    model, a = vpt.models.bose_hubbard((1, 1), levels=6), qutip.destroy(6)
    point = {"Delta": -1, "U": 4, "F": 0.4, "J": 0.2, "kappa": 1}
    data = vpt.mean_field(model, point, observables=["a", "n"])
    H = a.dag() * a + 2 * a.dag() ** 2 * a**2 + 0.4 * (a + a.dag())
    L, up, down = (qutip.liouvillian(*own).full() for own in ((H, [a]), (a.dag(),), (a,)))
    up, down = (-1j * (qutip.spre(o) - qutip.spost(o)).full() for o in (a.dag(), a))

    def rate(_, state):
        mean = a.full().ravel() @ state
        return (L - 0.8 * (mean * up + np.conj(mean) * down)) @ state

    state = solve_ivp(rate, (0, 50), np.eye(36, dtype=complex)[0], rtol=1e-9, atol=1e-11).y[:, -1]
    assert data.a.item() == pytest.approx(a.full().ravel() @ state, abs=1e-6)


def test_opposite_couplings_give_the_staggered_order():
    square = vpt.Lattice.square((2, 2))
    asked = {"x": [square.at(site, X) for site in range(4)]}
    point = XYZ | {"Jx": -0.9, "Jy": -1.2}
    x = vpt.mean_field(vpt.models.xyz((2, 2)), point, observables=asked).x.values
    assert x * np.sign(x[0]) == pytest.approx(0.557232564 * np.array([1, -1, -1, 1]))


def test_a_fixed_point_that_the_steps_circle_is_found_with_its_rate():
    site, a = vpt.Lattice.chain(1, levels=8), qutip.destroy(8)
    hop = site.on_bonds(a.dag(), a)
    model = vpt.Model([site.on_sites(a.dag() * a) - hop - hop.dag()], [(3, site.on_sites(a))])
    data = vpt.mean_field(model, observables={"a": site.at(0, a)})
    assert data.a == 0 and data.stability.item() == pytest.approx(1.5)


def test_a_lattice_that_lases_is_flagged():
    site, a = vpt.Lattice.chain(1, levels=3), qutip.destroy(3)
    hop, kerr = site.on_bonds(a.dag(), a), site.on_sites(5 * a.dag() ** 2 * a**2)
    jumps = [site.on_sites(qutip.projection(3, 1, level)) for level in (0, 2)]
    model = vpt.Model(
        [kerr, ("J", -hop - hop.dag())], jumps, observables={"n": site.at(0, a.dag() * a)}
    )
    with pytest.warns(vpt.AccuracyWarning, match="1 of 2 points.*unstable"):
        data = vpt.mean_field(model, {"J": [0.1, 2]})
    assert data.n.values == pytest.approx([1, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vpt.Model([X], [LOWER]), "needs a periodic chain"),
        (lambda: vpt.models.xyz((2, 2), periodic=False), "needs a periodic chain"),
        (lambda: vpt.Model([], [vpt.Lattice.chain(3).on_bonds(LOWER, Z)]), "reaches across"),
        (lambda: vpt.Model([vpt.Lattice.chain(2).on_bonds(X, X, weights=[2])]), "cannot tell"),
    ],
)
def test_what_is_no_cluster_is_explained(build, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.mean_field(build())


def test_recycled_modes_give_the_rates_of_fresh_ones(monkeypatch):
    Jy = np.linspace(1.1, 1.16, 4)
    dense = spins((2, 2), Jy)
    monkeypatch.setattr("vpt_hpc.variational.eigensolvers.ALWAYS_DENSE", 0)
    monkeypatch.setattr("vpt_hpc.variational.eigensolvers.NEVER_DENSE", 0)
    found = spins((2, 2), Jy, method="multipoint")
    assert found.stability.values == pytest.approx(dense.stability.values, rel=0.1)
    assert found.z.values == pytest.approx(dense.z.values, abs=1e-7)
