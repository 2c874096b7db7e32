import numpy as np
import pytest
import qutip
from known_states import CAT, KERR, XYZ
from launch import result_on_each_rank
from oracles import placed, random_matrix, xyz_state

import vpt_hpc as vpt

SOLVERS = ["lu", "ilu"]
# The open 3×3 lattice has 17,000 unknowns, and its LU takes most of a minute.
QUICK = [(row, linear) for row in XYZ for linear in SOLVERS if row["periodic"] or linear == "ilu"]


def solved(model, row, **options):
    return vpt.sweep(model, {name: row[name] for name in model.parameters}, tol=1e-11, **options)


@pytest.mark.parametrize(("row", "linear"), QUICK)
def test_xyz(row, linear):
    names = ["mz", "sxx", "purity", "entropy"]
    model = vpt.models.xyz(row["shape"], periodic=row["periodic"])
    data = solved(model, row, observables=names, linear=linear)
    assert [data[name].item() for name in names] == pytest.approx([row[n] for n in names], abs=1e-8)


@pytest.mark.parametrize(("ranks", "cases"), [(2, QUICK[1::3]), (3, QUICK[:2])], ids=["2", "3"])
def test_xyz_on_a_distributed_matrix(ranks, cases):
    code = f"""
        import vpt_hpc as vpt
        result = []
        for row, linear in {cases}:
            model = vpt.models.xyz(row["shape"], periodic=row["periodic"])
            point = {{name: row[name] for name in model.parameters}}
            data = vpt.sweep(model, point, linear=linear, tol=1e-11, ranks_per_group={ranks})
            result.append([data[name].item() for name in ("mz", "sxx", "purity")])
    """
    expected = np.array([[row["mz"], row["sxx"], row["purity"]] for row, _ in cases])
    for result in result_on_each_rank(code, ranks):
        assert np.array(result) == pytest.approx(expected, abs=1e-8)


def test_xyz_in_the_papers_sector():
    data = solved(vpt.models.xyz((3, 3)), XYZ[3], symmetry="translation+parity")
    assert data.unknowns == 14_592
    assert data.mz.item() == pytest.approx(XYZ[3]["mz"], abs=1e-8)


@pytest.mark.parametrize("linear", SOLVERS)
@pytest.mark.parametrize("row", KERR)
def test_kerr_with_the_sign_of_its_field(row, linear):
    data = solved(vpt.models.kerr(row["levels"]), row, linear=linear)
    assert [data.n.item(), data.a.item()] == pytest.approx([row["n"], row["a"]], abs=1e-8)


@pytest.mark.parametrize("linear", SOLVERS)
@pytest.mark.parametrize("row", CAT)
def test_cat(row, linear):
    data = solved(vpt.models.cat(row["levels"]), row, linear=linear)
    assert [data.n_a.item(), data.S11.item()] == pytest.approx([row["n_a"], row["S11"]], abs=1e-8)


@pytest.mark.parametrize(
    "symmetry", ["auto", "translation+parity", "parity", "none", [[1, 0, 3, 2]]]
)
def test_every_symmetry_gives_the_state_of_the_full_liouvillian(symmetry):
    point = {"Jx": 0.7, "Jy": -1.3, "Jz": 0.4, "gamma": 0.8}
    state = vpt.steady_state(vpt.models.xyz((2, 2)), point, symmetry=symmetry)
    expected = xyz_state(4, [(0, 1), (2, 3), (0, 2), (1, 3)], **point)
    assert state.to_qutip().dims == expected.dims
    assert state.density_matrix() == pytest.approx(expected.full(), abs=1e-9)


LATTICES = [
    (vpt.Lattice.chain(4), [2] * 4),
    (vpt.Lattice.chain(3, levels=3), [3] * 3),
    (vpt.Lattice.square((2, 2), periodic=False), [2] * 4),
    (vpt.Lattice.triangular((2, 2), periodic=[True, False]), [2] * 4),
    (vpt.Lattice.honeycomb((1, 2)), [2] * 4),
    (vpt.Lattice(3, [(0, 1), (2, 1)], levels=[2, 3, 2]), [2, 3, 2]),
]


@pytest.mark.parametrize("is_disordered", [False, True])
@pytest.mark.parametrize("seed", range(len(LATTICES)))
def test_random_lattice_models_agree_with_qutip(seed, is_disordered):
    random, (lattice, dims) = np.random.default_rng(seed), LATTICES[seed]
    bond_dims = [dims[site] for site in lattice.bonds[0]]
    pair, shared = (
        random_matrix(random, *bond_dims, hermitian=True),
        random_matrix(random, *bond_dims),
    )
    decays = {dim: random_matrix(random, dim) for dim in sorted(set(dims))}
    weights = 1 + is_disordered * random.random(len(lattice.bonds))
    model = vpt.Model(
        [("J", lattice.on_bonds(pair, weights=weights))],
        [(0.1, lattice.on_bonds(shared)), *(lattice.at(i, decays[d]) for i, d in enumerate(dims))],
    )
    expected = qutip.steadystate(
        sum(0.5 * w * placed(pair, b, dims) for w, b in zip(weights, lattice.bonds, strict=True)),
        [placed(0.1**0.5 * shared, bond, dims) for bond in lattice.bonds]
        + [placed(decays[dim], [site], dims) for site, dim in enumerate(dims)],
    )
    probe = random_matrix(random, dims[2], dims[0])

    state = vpt.steady_state(model, {"J": 0.5}, tol=1e-11)

    assert state.density_matrix() == pytest.approx(expected.full(), abs=1e-9)
    reduced = expected.ptrace([0, 2]).permute([1, 0])
    assert state.density_matrix([2, 0]) == pytest.approx(reduced.full(), abs=1e-9)
    lopsided = qutip.expect(placed(probe, [2, 0], dims), expected)
    assert state.expect(lattice.at((2, 0), probe)) == pytest.approx(lopsided, abs=1e-9)
    assert state.expect("entropy") == pytest.approx(qutip.entropy_vn(expected), abs=1e-8)


def test_ising():
    x, z, lowering = qutip.sigmax().full(), qutip.sigmaz().full(), qutip.sigmam().full()
    dims, ring = [2] * 3, [(0, 1), (1, 2), (2, 0)]
    fields = sum(placed(z, [site], dims) for site in range(3))
    expected = qutip.steadystate(
        sum(placed(0.8 * np.kron(x, x), bond, dims) for bond in ring) + 0.3 * fields,
        [placed(lowering, [site], dims) for site in range(3)],
    )
    state = vpt.steady_state(vpt.models.ising((3,)), {"J": 0.8, "h": 0.3, "gamma": 1})
    assert state.expect("mz") == pytest.approx(qutip.expect(fields, expected) / 3, abs=1e-8)


def test_bose_hubbard():
    a, b = (placed(qutip.destroy(5).full(), [site], [5, 5]) for site in range(2))
    on_site = sum(-0.4 * c.dag() * c + c.dag() ** 2 * c**2 + 0.2 * (c + c.dag()) for c in (a, b))
    expected = qutip.steadystate(on_site - 0.7 * (a.dag() * b + b.dag() * a), [a, b])
    point = {"Delta": 0.4, "U": 2, "F": 0.2, "J": 0.7, "kappa": 1}
    state = vpt.steady_state(vpt.models.bose_hubbard((2,), levels=5), point)
    assert state.expect("a") == pytest.approx(qutip.expect(a, expected), abs=1e-8)
