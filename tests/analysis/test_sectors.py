import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from spectra_oracles import XYZ_POINT, XYZ_SECTORS, random_model, whole

import vpt_hpc as vpt

LOWER = np.array([[0, 0], [1, 0]])


def test_sizes_match_the_reference_table():
    blocks = vpt.sectors(vpt.models.xyz((2, 3)), XYZ_POINT)
    assert [(b.k, b.parity, b.size) for b in blocks] == [row[:3] for row in XYZ_SECTORS]


@pytest.mark.parametrize(("shape", "count"), [((3, 3), 18), ((4, 4), 32), ((5,), 10)])
def test_sizes_add_up_to_the_full_size(shape, count):
    blocks = vpt.sectors(vpt.models.xyz(shape), XYZ_POINT)
    assert len(blocks) == count
    assert sum(block.size for block in blocks) == 4 ** int(np.prod(shape))


@pytest.mark.parametrize(
    ("lattice", "levels", "parity", "count"),
    [
        (vpt.Lattice.chain(4), 2, True, 8),
        (vpt.Lattice.chain(3), 2, False, 3),
        (vpt.Lattice.chain(3, periodic=False), 2, True, 2),
        (vpt.Lattice.chain(2, periodic=False, levels=3), 3, False, 1),
        (vpt.Lattice.honeycomb((2, 1)), 2, True, 4),
        (vpt.Lattice.chain(3, levels=3), 3, True, 6),
    ],
)
def test_blocks_are_the_full_liouvillian(lattice, levels, parity, count):
    model, liouvillian = random_model(1, lattice, levels, parity)
    full, blocks = liouvillian(0.7), vpt.sectors(model, {"g": 0.7})
    assert len(blocks) == count
    together = np.concatenate([np.linalg.eigvals(block.matrix().toarray()) for block in blocks])
    distances = np.abs(together[:, None] - np.linalg.eigvals(full))
    assert len(together) == len(full)
    assert distances[linear_sum_assignment(distances)].max() < 1e-8

    side = levels**lattice.site_count
    operator = np.random.default_rng(0).normal(size=(side, side, 2)) @ [1, 1j]
    parts = [block.to_vector(operator) for block in blocks]
    back = sum(block.to_operator(part) for block, part in zip(blocks, parts, strict=True))
    image = sum(b.to_operator(b.matrix() @ part) for b, part in zip(blocks, parts, strict=True))
    np.testing.assert_allclose(back, operator, atol=1e-12)
    np.testing.assert_allclose(image.ravel("F"), full @ operator.ravel("F"), atol=1e-11)


def test_sector_k_holds_the_wave_with_a_positive_exponent():
    wave = whole(vpt.Lattice.chain(4).fourier(-np.pi / 2, LOWER))
    blocks = vpt.sectors(vpt.models.xyz((4,)), XYZ_POINT)
    holding = [(b.k, b.parity) for b in blocks if np.linalg.norm(b.to_vector(wave)) > 1e-12]
    assert holding == [((1,), 1)]


def test_a_dimerised_ring_keeps_every_second_translation():
    ring = vpt.Lattice.chain(6)
    bonds = ring.on_bonds(LOWER + LOWER.T, LOWER + LOWER.T, weights=[1, 2] * 3)
    blocks = vpt.sectors(vpt.Model([bonds], [ring.on_sites(LOWER)]))
    assert [block.k for block in blocks[::2]] == [(0,), (1,), (2,)]
    assert sum(block.size for block in blocks) == 4**6


def test_symmetry_can_be_turned_off():
    (block,) = vpt.sectors(vpt.models.xyz((2, 2)), XYZ_POINT, symmetry="none")
    assert (block.k, block.parity, block.size, block.label) == ((), None, 256, "all")


def test_bad_input_is_refused():
    model = vpt.models.xyz((2, 2))
    with pytest.raises(vpt.InputError, match="one number for each"):
        vpt.sectors(model, XYZ_POINT | {"Jx": [1, 2]})
    block = vpt.sectors(model, XYZ_POINT)[0]
    with pytest.raises(vpt.InputError, match="must be 16×16"):
        block.to_vector(np.eye(4))
    with pytest.raises(vpt.InputError, match=f"must be {block.size} numbers"):
        block.to_operator([1, 2])
    with pytest.raises(vpt.InputError, match="the limit here is"):
        vpt.sectors(vpt.models.xyz((5, 5)), XYZ_POINT)[0].matrix()
