"""Published lattice models, against values from whole-space QuTiP operators, good to 1e-8.

The laser and the all-to-all model are from QuTiP's Dicke basis, and the XXZ chain of ten spins
is Prosen's closed form (PRL 107, 137201).
"""

import runpy

import numpy as np
import pytest
import qutip
from launch import ROOT

import vpt_hpc as vpt
from vpt_hpc import load
from vpt_hpc.cli import main
from vpt_hpc.problems.steady.table import StateTable

X, Y, Z, LOWER, C = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam(), qutip.destroy(2)
N = C.dag() * C


def example(name):
    return runpy.run_path(ROOT / f"examples/{name}_model.py")["model"]


def fermion_ring(sites):
    ring = vpt.Lattice.chain(sites, fermions=True)
    hop = -np.exp(0.3j) * ring.on_bonds(C.dag(), C)
    jumps = [("pump", ring.at(0, C.dag())), ("loss", ring.at(2, C))]
    observables = {f"n{i}": ring.at(i, N) for i in range(3)}
    return vpt.Model([hop + hop.dag(), ("V", ring.on_bonds(N, N))], jumps, observables=observables)


def paired_ring(sites):
    ring = vpt.Lattice.chain(sites, fermions=True)
    half = 0.6 * ring.on_bonds(C, C) - ring.on_bonds(C.dag(), C)
    terms = [half + half.dag(), ("mu", -ring.on_sites(N)), ("V", ring.on_bonds(N, N))]
    return vpt.Model(terms, [("loss", ring.on_sites(C))], observables={"n": ring.at(0, N)})


def all_to_all(sites):
    spins = vpt.Lattice.complete(sites)
    terms = [(n, spins.on_bonds(s, s) / (sites - 1)) for n, s in (("Jx", X), ("Jy", Y), ("Jz", Z))]
    observables = {"mz": spins.at(0, Z), "sxx": spins.at((0, 1), X, X)}
    return vpt.Model(terms, [spins.on_sites(LOWER)], observables=observables)


XYZ = {"Jx": 0.6, "Jy": 1.5, "Jz": 1}
KNOWN = [
    ("xxz", [6], {"Delta": 0.5, "eps": 1}, {"z0": 0.0930571552, "z1": 0.0454016959}),
    ("xxz", [8], {"Delta": 1.5, "eps": 0.2}, {"z0": 0.9939800054, "z1": 0.9866015277}),
    ("xxz", [10], {"Delta": 0.7, "eps": 1}, {"z0": 0.1427371966, "z1": 0.1042856962}),
    (
        fermion_ring,
        [5],
        {"V": 1.5, "pump": 0.4, "loss": 0.7},
        {"n0": 0.481505432, "n1": 0.4012267809, "n2": 0.2962826103},
    ),
    (paired_ring, [6], {"mu": 0.5, "V": 1, "loss": 0.5}, {"n": 0.2337844082}),
    ("hubbard", [3], {"U": 4, "rate": 0.5}, {"current": 0.3261390887, "double0": 0.5011990408}),
    ("pxp", [8], {"Omega": 1.5, "Delta": 0.4}, {"n": 0.2272181485, "n0n2": 0.0720171772}),
    (
        "atom_ring",
        [6, 1.5],
        {"Omega": 0.8, "Delta": 0.3},
        {"n": 0.101234826, "intensity": 2.6396100584},
    ),
    ("laser", [6], {"pump": 3, "decay": 0.1}, {"mz": 0.29724788, "intensity": 5.9355949315}),
    ("laser", [40], {"pump": 15, "decay": 0.1}, {"mz": 0.389200419, "intensity": 180.4614781557}),
    (all_to_all, [6], XYZ, {"mz": -0.5265221294, "sxx": 0.1926917289}),
    (all_to_all, [24], XYZ, {"mz": -0.5922980077, "sxx": 0.2286940926}),
]


@pytest.mark.parametrize(("build", "arguments", "point", "values"), KNOWN)
def test_known_values(build, arguments, point, values):
    model = (example(build) if isinstance(build, str) else build)(*arguments)
    data = vpt.sweep(model, point)
    assert {name: data[name].item() for name in values} == pytest.approx(values, rel=1e-7, abs=1e-7)


def test_ten_all_to_all_spins_take_few_unknowns():
    spins = vpt.Lattice.complete(10)
    model = vpt.Model([spins.on_bonds(Z, Z) / 3, spins.on_sites(X) / 2], [spins.on_sites(LOWER)])
    data = vpt.sweep(model, {}, observables={"z": spins.on_sites(Z)})
    assert data.unknowns == 286 and data.z.item() == pytest.approx(-9.8593426, abs=1e-7)


def test_a_blockade_is_found_without_the_whole_space(tmp_path, capsys):
    job = (ROOT / "examples/pxp.toml").read_text().replace("sites = 12", "sites = 23")
    (tmp_path / "pxp.toml").write_text(job.replace('"pxp_', f'"{ROOT}/examples/pxp_'))
    main(["plan", str(tmp_path / "pxp.toml")])
    assert "order 46, and 1 set(s) of charges on 64,079 states" in capsys.readouterr().out


def test_many_cavities_at_weak_drive_have_the_g2_of_their_amplitudes():
    sites, U, J, Delta, F = 45, 3.0, 0.5, 0.4, 1e-6  # 3⁴⁵ is past any integer type
    ring, a = vpt.Lattice.chain(sites, levels=3, max_excitations=2), qutip.destroy(3)
    hop, n, pairs = ring.on_bonds(a.dag(), a), a.dag() * a, a.dag() ** 2 * a**2
    local = ring.on_sites(U / 2 * pairs - Delta * n + F * (a + a.dag()))
    state = vpt.steady_state(vpt.Model([local - J * (hop + hop.dag())], [ring.on_sites(a)]))
    # The pair's wave function, over that of free photons, solves a scattering problem.
    energies = -Delta - 0.5j - 2 * J * np.cos(2 * np.pi * np.arange(sites) / sites)
    expected = abs(1 + U * np.mean(1 / (2 * energies))) ** -2
    found = state.expect(ring.at(0, pairs)) / state.expect(ring.at(0, n)) ** 2
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "sites", "quantity", "closed_form"),
    [
        ("xxz", 8, "z0", lambda data: data.eps**2 / (data.eps**2 + 16)),
        ("hubbard", 4, "current", lambda data: 4 * data.rate / (data.rate**2 + 4)),
    ],
)
def test_free_chains_as_jobs_have_their_closed_forms(name, sites, quantity, closed_form, tmp_path):
    job = (ROOT / f"examples/{name}.toml").read_text().replace(f"sites = {sites}", "sites = 3")
    (path := tmp_path / "job.toml").write_text(
        job.replace(f'"{name}_', f'"{ROOT}/examples/{name}_')
    )
    for _ in range(2):  # the second run must know the result as its own
        assert main(["run", str(path), "-o", str(tmp_path / "job.nc")]) == 0
    data = load(tmp_path / "job.nc")
    assert data[quantity][:, 0].values == pytest.approx(closed_form(data).values, rel=1e-6)


def test_stored_rows_with_the_purity_as_a_norm_are_read():
    stored, table = StateTable(2, 1, 0, 0), StateTable(2, 1, 1, 0)
    stored.norm[:] = 0.5, 1
    table.update(stored.rows(np.arange(2)))
    assert table.spectral[:, 0, 0].tolist() == [0.25, 1]
