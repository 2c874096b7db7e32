"""Gradients against implicit differentiation of QuTiP's full Liouvillian, and closed forms."""

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from launch import result_on_each_rank
from oracles import kerr_photons, placed
from scipy.sparse.linalg import splu

import vpt_hpc as vpt
from vpt_hpc.models.coefficients import Coefficient
from vpt_hpc.models.partials import partial_of

pytestmark = pytest.mark.filterwarnings("error::vpt_hpc.AccuracyWarning", "ignore:The top level")
X, Y, Z, DOWN = (o.full() for o in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()))
RING = [(0, 1), (1, 2), (2, 3), (0, 3)]
KERR = {"Delta": np.linspace(-3, 2, 60), "K": 1, "F": 1, "kappa": 1}


def exact(liouvillian, slopes):
    """ρ and each ∂ρ, from the matrix whose first row is replaced by the trace."""
    size = round(liouvillian.shape[0] ** 0.5)
    rows = sp.csr_array(liouvillian.to("csr").data_as("csr_matrix"))[1:]
    solve = splu(sp.vstack([sp.csr_array(np.eye(size).reshape(1, -1)), rows], "csc")).solve
    state = solve(np.eye(1, size**2, dtype=complex)[0])
    sources = (np.r_[0, (s.to("csr").data_as("csr_matrix") @ state)[1:]] for s in slopes)
    found = np.array([state, *(-solve(source) for source in sources)])
    matrices = found.reshape(-1, size, size).transpose(0, 2, 1)
    return matrices[0], matrices[1:]


def assert_close(found, expected):
    """To 1e-6 of each derivative's own norm."""
    for own, true in zip(found, expected, strict=True):
        assert np.linalg.norm(own - true) <= 1e-6 * np.linalg.norm(true)


def ring_terms():
    dims = [2] * 4
    terms = {
        name: qutip.liouvillian(sum(placed(np.kron(s, s), bond, dims) for bond in RING))
        for name, s in {"Jx": X, "Jy": Y, "Jz": Z}.items()
    }
    terms["gamma"] = sum(qutip.lindblad_dissipator(placed(DOWN, [i], dims)) for i in range(4))
    return terms | {"h": qutip.liouvillian(placed(X, [0], dims))}


@pytest.mark.parametrize("linear", ["lu", "ilu"])
@pytest.mark.parametrize("method", ["multipoint", "vpt", "pointwise"])
def test_a_lattice_agrees_with_implicit_differentiation(method, linear):
    couplings, wrt, terms = np.linspace(0.5, 1.5, 21), ["Jy", "Jx", "gamma"], ring_terms()
    parameters = {"Jx": 0.93, "Jy": couplings, "Jz": 1.1, "gamma": 0.7}
    data = vpt.gradient(
        vpt.models.xyz((4,)), parameters, wrt=wrt, keep_states=True, method=method, linear=linear
    )
    assert data.gradient_residual.max() <= 1e-8
    assert method == "pointwise" or data.anchor.sum() < 12
    for index in range(0, 21, 3):
        values, found = parameters | {"Jy": couplings[index]}, data.isel(Jy=index)
        state, slopes = exact(sum(v * terms[n] for n, v in values.items()), map(terms.get, wrt))
        assert_close(found.state_gradient.values, slopes)
        assert_close(found.mz_gradient, np.einsum("ij,wji", placed(Z, [0], [2] * 4).full(), slopes))
        assert_close(found.purity_gradient, 2 * np.einsum("ij,wji", state, slopes))


def test_a_parameter_at_zero_may_break_the_symmetry_of_the_point():
    lattice, terms = vpt.Lattice.square((4,)), ring_terms()
    bonds = [(name, lattice.on_bonds(s, s)) for name, s in {"Jx": X, "Jy": Y}.items()]
    model = vpt.Model([*bonds, ("h", lattice.at([0], X))], [lattice.on_sites(DOWN)])
    parameters = {"Jx": 0.4, "Jy": np.linspace(1, 2, 9), "h": 0}
    data = vpt.gradient(model, parameters, wrt="h", keep_states=True)
    _, slopes = exact(0.4 * terms["Jx"] + 1.25 * terms["Jy"] + terms["gamma"], [terms["h"]])
    assert_close(data.state_gradient.sel(Jy=1.25).values, slopes)
    with pytest.raises(vpt.InputError, match="as h varies breaks parity"):
        vpt.gradient(model, parameters, wrt="h", symmetry="parity")


def test_the_reflection_includes_the_slope_of_its_factor():
    a, b = (qutip.expand_operator(qutip.destroy(n), [5, 3], i) for i, n in enumerate((5, 3)))
    pump = a**2 * b.dag()
    hamiltonian = {"Delta_a": -a.dag() * a, "Delta_b": -b.dag() * b, "g2": pump + pump.dag()}
    terms = {n: qutip.liouvillian(h) for n, h in (hamiltonian | {"F": b + b.dag()}).items()}
    terms |= {"kappa_a": qutip.lindblad_dissipator(a), "kappa_b": qutip.lindblad_dissipator(b)}
    fixed = {"g2": 2, "F": 1.5, "K_a": 0, "K_b": 0, "chi": 0, "kappa_a": 0.1, "kappa_b": 10}
    grid = {"Delta_a": np.linspace(-2, 2, 13), "Delta_b": np.linspace(-5, 5, 13)}
    wrt = ["g2", "F", "kappa_b"]
    data = vpt.gradient(vpt.models.cat((5, 3)), grid | fixed, wrt=wrt)
    assert data.anchor.sum() < 40
    for indices in np.argwhere(~data.anchor.values)[::25]:
        found = data.isel(Delta_a=indices[0], Delta_b=indices[1])
        state, slopes = exact(sum(found[n].item() * terms[n] for n in terms), map(terms.get, wrt))
        factor, own = -10j / 1.5, np.array([0, 10j / 1.5**2, -1j / 1.5])
        expected = factor * np.einsum("ij,wji", b.full(), slopes) + own * np.trace(b.full() @ state)
        assert_close(found.S11_gradient, expected)


def test_function_coefficients_follow_the_chain_rule():
    a = qutip.destroy(12)
    drive = [
        (lambda F, phi: F * np.exp(1j * phi), a.dag()),
        (lambda F, phi: F / np.exp(1j * phi), a),
    ]
    model = vpt.Model(drive, [(lambda T: 1 / T, a)], observables={"a": a})
    phases = np.linspace(0, 3, 30)
    data = vpt.gradient(model, {"F": 0.1, "phi": phases, "T": 2}, wrt=["F", "phi", "T"])
    amplitude = -2j * 0.1 * 2 * np.exp(1j * phases)
    assert_close(data.a_gradient.values.ravel(), np.outer(amplitude, [10, 1j, 0.5]).ravel())


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lambda x: np.exp(1j * x), 1e-13, 1j),
        (lambda x: np.sin(1e9 * x), 0, 1e9),
        (lambda x: 5 + np.sin(1e-9 * x), 0, 1e-9),
        (lambda x: np.sin(x - 1e6), 1e6, 1),
        (lambda x: np.sqrt(x - 1), 1 + 2**-20, 2**9),
        (lambda x: np.cos(x), 0, 0),
        (lambda x: x**5, 0, 0),
    ],
)
def test_a_coefficient_is_differentiated_on_its_own_scale(function, x, expected):
    found = partial_of(Coefficient(function, "c"), "x", {"x": np.array([x], float)}, 1)
    assert found[0] == pytest.approx(expected, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_units_change_nothing(unit):
    scaled = {name: value * unit for name, value in KERR.items()}
    data = vpt.gradient(vpt.models.kerr(20), scaled, wrt="F", observables=["n"])
    ends = [[kerr_photons(D, 1, F, 1) for D in KERR["Delta"]] for F in (1 - 1e-5, 1 + 1e-5)]
    assert_close(data.n_gradient.values[:, 0] * unit, np.diff(ends, axis=0)[0] / 2e-5)
    assert data.anchor.sum() < 10


@pytest.mark.parametrize("linear", ["lu", "ilu"])
def test_a_derivative_that_vanishes_needs_no_anchors_of_its_own(linear):
    dark = {"Jx": 1, "Jy": 1, "Jz": np.linspace(0, 2, 40), "gamma": 1}
    data = vpt.gradient(vpt.models.xyz((2, 2)), dark, wrt=["gamma", "Jz"], linear=linear)
    assert abs(data.mz_gradient).max() < 1e-9
    assert data.anchor.sum() < 6


def test_the_fixed_estimate_is_exact_only_at_anchors_and_says_so():
    model, options = vpt.models.kerr(20), {"wrt": "F", "observables": ["n"]}
    implicit = vpt.gradient(model, KERR, **options)
    with pytest.warns(vpt.AccuracyWarning, match="fixed-coefficient gradient misses tol"):
        fixed = vpt.gradient(model, KERR, estimate="fixed", keep_states=True, **options)
    errors = abs(fixed.n_gradient / implicit.n_gradient - 1)
    assert errors[fixed.anchor].max() < 1e-8 < errors.max() < 0.01

    worst, a = fixed.isel(fixed.gradient_residual.argmax(...)), qutip.destroy(20)
    hamiltonian = -worst.Delta.item() * a.dag() * a - a.dag() ** 2 * a**2 / 2 + a + a.dag()
    state, derivative = qutip.Qobj(worst.state.values), qutip.Qobj(worst.state_gradient.values)
    residual = qutip.liouvillian(hamiltonian, [a])(derivative) + qutip.liouvillian(a + a.dag())(
        state
    )
    true = residual.norm("fro") / derivative.norm("fro")
    assert worst.gradient_residual.item() == pytest.approx(true, rel=1e-4)


def test_a_point_with_no_unique_state_has_no_gradient():
    model = vpt.Model([X], [("gamma", DOWN)], observables={"z": Z})
    with pytest.warns(vpt.AccuracyWarning, match="several steady states"):
        data = vpt.gradient(model, [{"gamma": g} for g in (0, 1, 2)], wrt="gamma")
    assert np.isnan(data.z_gradient[0]).all()
    assert_close(data.z_gradient.values[1:, 0], [-16 / 81, -32 / 144])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "f"}, "Did you mean 'F'"),
        ({"wrt": []}, "one or more"),
        ({"wrt": ["F", "F"]}, "different"),
        ({"estimate": "exact"}, "Unknown estimate"),
        ({"method": "pt"}, "has no implicit gradient"),
        ({"estimate": "fixed", "method": "multipoint"}, "has no fixed gradient"),
        ({"observables": ["entropy"]}, "has no gradient"),
        ({"observables": {"wrt": "n"}}, "clashes"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.gradient(vpt.models.kerr(5), KERR, **{"wrt": "F"} | options)


def test_a_slope_that_is_no_liouvillian_or_is_infinite_is_refused():
    with pytest.raises(vpt.InputError, match=r"not Hermitian because of .* as u varies"):
        vpt.gradient(vpt.Model([("u", DOWN), ("v", DOWN.T)], [DOWN]), {"u": 1, "v": 1}, wrt="u")
    with pytest.raises(vpt.InputError, match="no derivative with respect to P"):
        vpt.gradient(vpt.Model([(lambda P: np.sqrt(P), X)], [DOWN]), {"P": 0}, wrt="P")


def test_ranks_agree_with_a_lone_process():
    code = """
        import numpy as np, vpt_hpc as vpt
        grid = {"Jx": 0.93, "Jy": np.linspace(0.5, 1.5, 15), "Jz": 1.1, "gamma": 0.7}
        result = [
            vpt.gradient(
                vpt.models.xyz((5,)), grid, wrt=["Jx", "gamma"], linear=linear, ranks_per_group=size
            ).mz_gradient.values.T.tolist()
            for linear in ("lu", "ilu")
            for size in (1, 2)
        ]
    """
    first, second = result_on_each_rank(code, 2)
    grid = {"Jx": 0.93, "Jy": np.linspace(0.5, 1.5, 15), "Jz": 1.1, "gamma": 0.7}
    alone = vpt.gradient(vpt.models.xyz((5,)), grid, wrt=["Jx", "gamma"], method="pointwise")
    assert first == second
    for found in first:
        assert_close(found, alone.mz_gradient.values.T)
