from itertools import combinations

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from oracles import placed, random_matrix

from symmetry import basis, group, lattice
from symmetry.local import combine, is_invariant, on_ascending_sites
from symmetry.sector import Orbits, Sector

X, Z = sp.csr_array([[0, 1], [1, 0]]), sp.csr_array([[1, 0], [0, -1]])
PARITY = basis.odd_letters(np.arange(2))


def couplings(bonds, matrix=None):
    pair = basis.commutator(sp.kron(X, X) if matrix is None else matrix, (2, 2))
    return dict(on_ascending_sites(bond, pair, [4] * 64) for bond in bonds)


def torus(*shape):
    return lattice.hypercubic(shape, [True] * len(shape))


@pytest.mark.parametrize(
    ("shape", "order", "unknowns"),
    [((3, 3), 72, 2240), ((3, 4), 48, 184_341), ((4, 4), 384, 5_882_746)],
)
def test_group_is_found_from_the_terms_and_orbits_are_counted(shape, order, unknowns):
    dims = (2,) * np.prod(shape)
    found = group.automorphisms([couplings(torus(*shape).bonds)], dims)
    assert len(found) == order
    assert Sector(dims, found, (PARITY,) * len(dims)).size == unknowns


def test_translations_and_parity_give_the_papers_sector():
    sector = Sector((2,) * 9, torus(3, 3).translation_group()[0], (PARITY,) * 9)
    assert Orbits(sector).size == 14_592


def test_directed_bonds_have_no_reflection():
    assert len(group.automorphisms([couplings(torus(5).bonds, sp.kron(X, Z))], (2,) * 5)) == 5


def test_a_huge_group_gives_way_to_a_true_subgroup():
    everyone = couplings(combinations(range(9), 2))
    found = group.automorphisms([everyone], (2,) * 9)
    assert 100 < len(found) <= group.MAX_ORDER
    assert {p.tobytes() for p in found[-1][found]} == {p.tobytes() for p in found}
    assert is_invariant(everyone, found[-1], (2,) * 9)


@pytest.mark.parametrize(
    ("built", "neighbours"),
    [
        (torus(2, 3), 3),
        (lattice.triangular((3, 3), [True, True]), 6),
        (lattice.honeycomb((2, 2), [True, True]), 3),
    ],
)
def test_every_site_has_its_neighbours_once(built, neighbours):
    assert np.bincount(np.ravel(built.bonds)).tolist() == [neighbours] * built.site_count


@pytest.mark.parametrize("build", [lattice.hypercubic, lattice.triangular, lattice.honeycomb])
def test_bonds_of_an_open_lattice_have_length_one(build):
    built = build((3, 2), [False, False])
    ends = built.positions[np.array(built.bonds)]
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("levels", "length"), [(2, 4), (3, 3)])
def test_block_acts_as_the_full_liouvillian(levels, length):
    random, dims, ring = np.random.default_rng(levels), (levels,) * length, torus(length)
    pair, jump = (
        random_matrix(random, levels, levels, hermitian=True),
        random_matrix(random, levels),
    )
    coherent = basis.commutator(sp.csr_array(pair), dims[:2])
    local = combine(
        [
            (1, dict(on_ascending_sites(b, coherent, np.square(dims)) for b in ring.bonds)),
            (1, {(i,): basis.dissipator(sp.csr_array(jump), dims[:1]) for i in range(length)}),
        ]
    )
    orbits = Orbits(Sector(dims, ring.translation_group()[0]))
    vector = random.normal(size=orbits.size)
    operator = qutip.Qobj(orbits.to_operator(vector), dims=[list(dims)] * 2)
    full = qutip.liouvillian(
        sum(placed(pair, bond, dims) for bond in ring.bonds),
        [placed(jump, [site], dims) for site in range(length)],
    )

    block = orbits.block(local)

    assert orbits.to_operator(block @ vector) == pytest.approx(full(operator).full())
    assert np.linalg.norm(operator.full()) == pytest.approx(np.linalg.norm(vector))
    assert (orbits.block(local, range(5, 17)) != block[5:17]).nnz == 0
