"""Each kind of lattice model in each analysis, against the Liouvillian on the whole space."""

import numpy as np
import pytest
import qutip
import xarray as xr
from launch import result_on_each_rank
from whole_space import KINDS, C

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("ignore:The top level")
G, LINE = 0.7, np.linspace(0.5, 0.9, 9)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    return KINDS[request.param](3)


def expect(case, g):
    return np.trace(case.cut(case.probe) @ case.state(g))


@pytest.mark.parametrize("linear", ["ilu", "no_jump"])
def test_a_sweep_has_the_states_and_their_functions(case, linear):
    asked = {"o": case.probe.ours, "purity": "purity", "entropy": "entropy"}
    data = vpt.sweep(case.model, {"g": LINE}, observables=asked, keep_states=True, linear=linear)
    assert data.unknowns < len(case.kept) ** 2 / 3
    own, state = data.isel(g=4), case.state(G)
    assert own.state.values == pytest.approx(state, abs=1e-7)
    assert own.o.item() == pytest.approx(expect(case, G), abs=1e-7)
    assert own.purity.item() == pytest.approx(np.vdot(state, state).real, abs=1e-7)
    assert own.entropy.item() == pytest.approx(qutip.entropy_vn(qutip.Qobj(state)), abs=1e-6)


def test_a_reduced_state_has_the_means_of_all_operators_on_its_sites(case):
    reduced = vpt.steady_state(case.model, {"g": G}).density_matrix([2, 0])
    pair = np.eye(case.dims[2] * case.dims[0])
    for row, column in np.ndindex(pair.shape):
        (a, b), (c, d) = (divmod(level, case.dims[0]) for level in (row, column))
        units = [np.outer(*np.eye(case.dims[s])[[m, n]]) for s, m, n in ((2, c, a), (0, d, b))]
        sign = (-1) ** (case.fermions * a * (b + d))  # the second factor passes the first mode
        mean = sign * np.trace(case.cut(case.at((2, 0), *units)) @ case.state(G))
        assert reduced[row, column] == pytest.approx(mean, abs=1e-7)


def test_gradients_are_differences(case):
    asked = {"o": case.probe.ours, "purity": "purity"}
    data = vpt.gradient(case.model, {"g": LINE}, wrt="g", observables=asked, method="multipoint")
    change = (case.state(G + 1e-5) - case.state(G - 1e-5)) / 2e-5
    assert data.o_gradient[4].item() == pytest.approx(
        np.trace(case.cut(case.probe) @ change), abs=1e-6
    )
    expected = 2 * np.vdot(case.state(G), change).real
    assert data.purity_gradient[4].item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("linear", ["auto", "no_jump"])
def test_a_response_and_a_spectrum_are_the_resolvents(case, linear):
    A, state, omega = case.cut(case.probe), case.state(G), 0.4
    shifted = case.liouvillian(G) + 1j * omega * np.eye(state.size)
    sources = [1j * (A @ state - state @ A), np.trace(A @ state) * state - A @ state]
    x = np.linalg.solve(shifted, np.column_stack([source.ravel("F") for source in sources]))
    chi, half = A.conj().ravel("F") @ x
    asked, ours = {"omega": omega, "linear": linear}, case.probe.ours
    found = vpt.response(case.model, {"g": G}, field=ours, observables={"o": ours.dag()}, **asked)
    assert found.o.item() == pytest.approx(chi, abs=1e-6)
    found = vpt.spectrum(case.model, {"g": G}, operators={"o": ours}, **asked)
    assert found.o.item() == pytest.approx(2 * half.real, abs=1e-6)


def test_gaps_and_their_modes_are_the_liouvillians(case):
    data, whole = vpt.gaps(case.model, {"g": G}, keep_modes=True), case.liouvillian(G)
    values = np.linalg.eigvals(whole)
    assert data.gap.item() == pytest.approx(np.sort(-values.real)[1], rel=1e-6)
    assert data.smallest_modulus.item() == pytest.approx(np.sort(np.abs(values))[1], rel=1e-6)
    for value, mode in zip(data.eigenvalue.values, data["mode"].values, strict=True):
        assert whole @ mode.ravel("F") == pytest.approx(value * mode.ravel("F"), abs=1e-6)


@pytest.mark.parametrize("kind", ["few fermions", "atoms and cavity"])
def test_a_fit_finds_the_parameter(kind):
    case = KINDS[kind](4)
    data = xr.DataArray([np.vdot(case.state(G), case.state(G)).real] * 2, name="purity")
    found = vpt.fit(case.model, data, guess={"g": 0.6})
    assert found.value.item() == pytest.approx(G, abs=1e-5)


@pytest.mark.parametrize("kind", ["atoms and cavity", "blockade"])
def test_gaps_of_a_part_of_the_space_say_so(kind, monkeypatch):
    monkeypatch.setattr("vpt_hpc.problems.modes._MAX_WHOLE", 1)
    case = KINDS[kind](3)
    with pytest.warns(vpt.AccuracyWarning, match="Others may be slower"):
        data = vpt.gaps(case.model, {"g": G}, keep_modes=True)
    assert data.sizes["sector"] > 3
    for value, mode in zip(data.eigenvalue.values, data["mode"].values, strict=True):
        assert np.linalg.norm(mode) == pytest.approx(1) and value.real < -1e-3
        image = case.liouvillian(G) @ mode.ravel("F")
        assert image == pytest.approx(value * mode.ravel("F"), abs=1e-6)


def test_collective_decay_alone_is_flagged_and_takes_an_initial_state():
    atoms = vpt.Lattice(6)
    S, dims = atoms.on_sites(C), [2] * 6
    model = vpt.Model([S + S.dag()], [S.collective()])
    with pytest.raises(vpt.SolveError, match="several steady states"):
        vpt.steady_state(model)
    state = vpt.steady_state(model, initial_state=qutip.basis(dims, [0] * 6))
    spin = qutip.jmat(3, "-")
    expected = qutip.expect(spin.dag() * spin, qutip.steadystate(spin + spin.dag(), [spin]))
    assert state.expect(S.dag() * S) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("pump", [0, 1])
def test_a_long_string_on_identical_sites_is_within_its_error(pump):
    atoms, x, z = vpt.Lattice(14), qutip.sigmax(), qutip.sigmaz()
    jumps = [atoms.on_sites(C), (pump, atoms.on_sites(C.T))]
    state, string = vpt.steady_state(vpt.Model([0.6 * atoms.on_sites(x)], jumps)), [z] * 14
    exact, parity = (1 - pump) * (1 + 8 * 0.36) ** -14, atoms.at(range(14), *string)
    assert abs(state.expect(parity) - exact) <= 10 * state.error(parity) < 1e-10


def test_one_term_on_identical_sites_stands_for_all_like_it():
    atoms, up, n = vpt.Lattice(7), C.T, C.T @ C
    S = atoms.on_sites(C)
    state = vpt.steady_state(vpt.Model([S + S.dag()], [S.collective(), (0.3, S.dag())]))
    terms = 2 * atoms.at((0, 1), n, n) + 4 * 5 * atoms.at((0, 1, 2), n, up, C)
    terms += 5 * 4 * atoms.at(range(4), up, up, C, C)
    assert state.expect(7 * 6 * terms) == pytest.approx(state.expect(S.dag() ** 2 @ S**2))
    assert state.expect(S**0) == pytest.approx(1)
    with pytest.raises(vpt.InputError, match="divided by a number other than zero"):
        S / 0


def test_ranks_share_each_kind():
    code = """
    import vpt_hpc as vpt
    from whole_space import KINDS
    result = []
    for kind in "fermion plaquette", "blockade", "atoms and cavity":
        case = KINDS[kind](3)
        for linear in "lu", "no_jump":
            asked = {"linear": linear, "ranks_per_group": 2, "progress": False}
            data = vpt.sweep(case.model, {"g": [0.6, 0.7]}, keep_states=True, **asked)
            result.append(abs(data.state[1].values - case.state(0.7)).max())
        given = {"operators": {"o": case.probe.ours}, "omega": 0.3}
        found = [vpt.spectrum(case.model, {"g": 0.7}, **given, **own).o for own in ({}, asked)]
        result.append(abs(found[0] - found[1]).item())
    """
    assert np.max(result_on_each_rank(code, 2)) < 1e-6
