"""What every representation owes the rest of the code, held against QuTiP on the whole space."""

import numpy as np
import pytest
import qutip
from oracles import placed, random_matrix

import vpt_hpc as vpt
from vpt_hpc.models.liouvillian import Liouvillian, Source
from vpt_hpc.parallel import Team
from vpt_hpc.representations import all_sectors, sector_forms, steady_forms

REPRESENTATIONS = {
    "orbits": lambda family: steady_forms([family], "auto").sparse,
    "entrywise orbits": lambda family: steady_forms([family], "auto").sparse.entrywise(),
    "blocks": lambda family: steady_forms([family], "auto").matrix_free(),
    "assembled blocks": lambda family: steady_forms([family], "auto").matrix_free().assembled(),
}


class Ring:
    """Three sites with a hopping that has a direction, so that only translations are left."""

    def __init__(self, levels):
        self.lattice, self.dims = vpt.Lattice.chain(3, levels=levels), [levels] * 3
        a = self.lower = qutip.destroy(levels).full()
        bond = (1 + 0.4j) * np.kron(a.T, a) + 0.3 * np.kron(a, a) + 0.2 * np.kron(a.T @ a, a @ a.T)
        bond = bond + bond.conj().T
        terms = [("J", self.lattice.on_bonds(bond)), self.lattice.on_sites(a.T @ a)]
        self.model = vpt.Model(terms, [("gamma", self.lattice.on_sites(a))])
        self.family = Liouvillian(self.model, {"J": np.array([0.7]), "gamma": np.array([0.6])}, 1)
        self.hamiltonian = sum(0.7 * placed(bond, pair, self.dims) for pair in self.lattice.bonds)
        self.hamiltonian += sum(placed(a.T @ a, [site], self.dims) for site in range(3))
        self.jumps = [placed(0.6**0.5 * a, [site], self.dims) for site in range(3)]
        self.whole = qutip.liouvillian(self.hamiltonian, self.jumps).full()

    def image(self, matrix, adjoint=False):
        whole = self.whole.conj().T if adjoint else self.whole
        return (whole @ matrix.ravel("F")).reshape(matrix.shape, order="F")


@pytest.fixture(scope="module", params=[2, 3], ids=["spins", "bosons"])
def ring(request):
    return Ring(request.param)


@pytest.fixture(params=REPRESENTATIONS)
def basis(request, ring):
    return REPRESENTATIONS[request.param](ring.family).basis


@pytest.fixture
def vector(basis):
    return np.random.default_rng(0).standard_normal(basis.sector.size)


def test_a_vector_is_a_hermitian_operator_of_the_same_norm_and_back(basis, vector):
    matrix = basis.to_matrix(vector)
    assert matrix == pytest.approx(matrix.conj().T)
    assert np.linalg.norm(matrix) == pytest.approx(np.linalg.norm(vector))
    assert basis.from_matrix(matrix) == pytest.approx(vector)


def test_the_steady_state_lies_in_the_sector(ring, basis):
    state = qutip.steadystate(ring.hamiltonian, ring.jumps).full()
    assert basis.sector.size < state.size / 3
    assert basis.to_matrix(basis.from_matrix(state)) == pytest.approx(state, abs=1e-12)


@pytest.mark.parametrize("adjoint", [False, True])
def test_the_product_is_the_liouvillians(ring, basis, vector, adjoint):
    family = ring.family
    with basis.operator(family, Team()) as operator:
        image = family.unit * operator.apply(family.weights[0], vector, adjoint, border=False)
    expected = ring.image(basis.to_matrix(vector), adjoint)
    assert basis.to_matrix(image) == pytest.approx(expected, abs=1e-12)


def test_the_border_sees_only_the_trace(ring, basis, vector):
    (trace,), weights = basis.traces(), ring.family.weights[0]
    assert trace @ vector == pytest.approx(np.trace(basis.to_matrix(vector)))
    with basis.operator(ring.family, Team()) as operator:
        border = operator.apply(weights, vector) - operator.apply(weights, vector, border=False)
    assert trace @ border == pytest.approx(-trace @ vector)


def test_a_functional_is_a_trace_whatever_the_operators_symmetry(ring, basis, vector):
    local = random_matrix(np.random.default_rng(1), *ring.dims[:2])
    functional = basis.functional(ring.lattice.at((0, 2), local).total(), range(len(vector)))
    expected = np.trace(placed(local, (0, 2), ring.dims).full() @ basis.to_matrix(vector))
    assert functional @ vector == pytest.approx(expected)


def test_reduced_states_are_partial_traces(ring, basis, vector):
    whole = qutip.Qobj(basis.to_matrix(vector), dims=[ring.dims] * 2)
    reduced = whole.ptrace([0, 2]).full()
    assert basis.to_matrix(vector, [0, 2]) == pytest.approx(reduced)
    assert basis.populations((0, 2)) @ vector == pytest.approx(reduced.diagonal().real)


def test_a_source_leads_into_a_sector_that_holds_it(ring, basis, vector):
    wave = ring.lattice.fourier([2 * np.pi / 3], ring.lower)
    source = Source(wave, 0.3 + 1j, -2)
    reached = basis.sector.reached_by([source], True)
    image = reached.basis.source(source, basis, range(reached.size)) @ vector
    whole = sum(placed(m.toarray(), sites, ring.dims) for sites, m in wave.total().items()).full()
    state = basis.to_matrix(vector)
    expected = source.left * whole @ state + source.right * state @ whole
    assert reached.basis.to_matrix(image) == pytest.approx(expected, abs=1e-12)


def test_keys_tell_bases_apart(ring):
    def keys():
        return [make(ring.family).key for make in REPRESENTATIONS.values()]

    assert (
        keys() == keys() and len(set(keys())) == len(REPRESENTATIONS) - 1
    )  # assembled blocks are in the same basis


@pytest.mark.parametrize(
    "form", [lambda own: own, lambda own: sector_forms(own).matrix_free()], ids=["orbits", "blocks"]
)
def test_the_sectors_make_up_the_space_and_their_modes_are_the_liouvillians(ring, form):
    sectors = [form(labelled.sector) for labelled in all_sectors(ring.family, "auto")]
    assert sum(sector.dimension for sector in sectors) == len(ring.whole)
    for sector in sectors:
        with sector.basis.operator(ring.family, Team()) as operator:
            block = operator.apply(ring.family.weights[0], np.eye(sector.size), border=False)
        values, vectors = np.linalg.eig(ring.family.unit * block)
        value, mode = sector.basis.mode(values[1], vectors[:, 1])
        assert ring.image(mode) == pytest.approx(value * mode, abs=1e-9)
