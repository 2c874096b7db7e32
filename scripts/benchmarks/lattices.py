"""Lattice models: a laser against PIQS, three large points, and weakly driven cavities."""

import multiprocessing
from time import perf_counter
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from cases import example
from harness import CORES, on_ranks, report, timed
from qutip import piqs

import vpt_hpc as vpt

ATOMS, PUMPS = 100, np.linspace(0.5, 130.5, 201)
CAVITIES, DETUNINGS, U, J, F = 30, np.linspace(-3, 3, 101), 3.0, 0.5, 1e-4
PATIENCE = 60
C = qutip.destroy(2)


def laser() -> dict[str, Any]:
    vpt.sweep(example("laser", 6), {"pump": [1, 2], "decay": 0.1})  # loads the kernels
    grid = {"pump": PUMPS, "decay": 0.1}
    data, seconds = timed(lambda: vpt.sweep(example("laser", ATOMS), grid, progress=False))
    return {"seconds": seconds, "mz": data.mz.values.tolist(), "anchors": data.anchors}


def laser_by_piqs() -> dict[str, Any]:
    """Prebuilt terms on the block-diagonal entries, by the faster of two orderings of SuperLU."""
    started, kept = perf_counter(), np.flatnonzero(piqs.block_matrix(ATOMS).toarray())

    def term(**rates: float) -> sp.csr_matrix:
        return piqs.Dicke(ATOMS, **rates).lindbladian().to("csr").data_as()[kept][:, kept].real

    fixed, pump = term(collective_emission=1, emission=0.1), term(pumping=1)
    z = piqs.jspin(ATOMS, "z").full().real
    trace, z = np.eye(len(z)).ravel()[kept], 2 * z.ravel()[kept] / ATOMS
    built, each, sample = perf_counter() - started, [], [30, 100, 170]
    for ordering in "COLAMD", "MMD_AT_PLUS_A":
        started, found, source = perf_counter(), [], np.eye(1, len(kept))[0]
        for rate in PUMPS[sample]:
            matrix = sp.vstack([sp.csr_matrix(trace), (fixed + rate * pump)[1:]], "csc")
            found.append(z @ spla.splu(matrix, ordering).solve(source))
        each.append((perf_counter() - started) / len(sample))
    return {"build": built, "point": min(each), "mz": dict(zip(sample, found, strict=True))}


def fermion_ring(sites: int) -> vpt.Model:
    ring, n = vpt.Lattice.chain(sites, fermions=True), C.dag() * C
    hop, pump = ring.on_bonds(C.dag(), C), 0.1 + 0.6 * (np.arange(sites) % 2)
    jumps = [ring.on_sites(C.dag(), weights=np.sqrt(pump)), (0.7, ring.on_sites(C))]
    # Equal rates on all sites would leave a product state, whatever the interaction.
    return vpt.Model(
        [-hop - hop.dag(), 1.5 * ring.on_bonds(n, n)], jumps, observables={"n": ring.at(0, n)}
    )


def point(name: str) -> dict[str, Any]:
    vpt.steady_state(fermion_ring(4), linear="no_jump")  # loads the kernels
    build, parameters = {
        "pxp": (lambda: example("pxp", 18), {"Omega": 1.5, "Delta": 0.4}),
        "atom_ring": (lambda: example("atom_ring", 12, 1.5), {"Omega": 0.8, "Delta": 0.3}),
        "fermion_ring": (lambda: fermion_ring(12), {}),
    }[name]
    data, seconds = timed(lambda: vpt.sweep(build(), parameters, progress=False))
    counts = {key: data.attrs[key] for key in ("unknowns", "iterations", "linear", "warnings")}
    return counts | {"seconds": seconds, "n": data.n.item()}


def cavities() -> dict[str, Any]:
    def solve(sites: int) -> Any:
        ring, a = vpt.Lattice.chain(sites, levels=3, max_excitations=2), qutip.destroy(3)
        hop, n, pairs = ring.on_bonds(a.dag(), a), a.dag() * a, a.dag() ** 2 * a**2
        fixed = ring.on_sites(U / 2 * pairs + F * (a + a.dag())) - J * (hop + hop.dag())
        model = vpt.Model([fixed, ("Delta", -ring.on_sites(n))], [ring.on_sites(a)])
        asked = {
            "n": ring.at(0, n),
            "pairs": ring.at(0, pairs),
            "g2": lambda pairs, n: pairs / n**2,
        }
        return vpt.sweep(model, {"Delta": DETUNINGS}, observables=asked, progress=False)

    solve(4)  # loads the kernels
    data, seconds = timed(lambda: solve(CAVITIES))
    # At vanishing drive, two photons scatter off each other on one site.
    bands = 2 * J * np.cos(2 * np.pi * np.arange(CAVITIES) / CAVITIES)
    exact = np.abs(1 - U * np.mean(0.5 / (DETUNINGS[:, None] + 0.5j + bands), axis=1)) ** -2
    error = np.abs(data.g2 / exact - 1).max().item()
    counts = {key: data.attrs[key] for key in ("unknowns", "anchors", "linear", "warnings")}
    return counts | {"seconds": seconds, "relative error": error}


def restricted_space(settings: dict[str, Any], ready: Any, done: Any) -> None:
    modes = qutip.enr_destroy([3] * CAVITIES, 2)
    H = sum(U / 2 * a.dag() ** 2 * a**2 + F * (a + a.dag()) - a.dag() * a for a in modes)
    hop = sum(modes[n - 1].dag() * a for n, a in enumerate(modes))
    H -= J * (hop + hop.dag())
    liouvillian = qutip.liouvillian(H.to("csr"), [a.to("csr") for a in modes])
    ready.set()
    state = qutip.steadystate(liouvillian, **settings)
    n, pairs = (qutip.expect(modes[0].dag() ** k * modes[0] ** k, state) for k in (1, 2))
    print(f"  QuTiP, {settings}: g2 = {pairs / n**2}")
    done.set()


def cavities_by_qutip(settings: dict[str, Any]) -> float:
    """The time of one point, or a lower bound if it is not done by then."""
    ready, done = multiprocessing.Event(), multiprocessing.Event()
    (
        process := multiprocessing.Process(target=restricted_space, args=(settings, ready, done))
    ).start()
    ready.wait(PATIENCE)
    started = perf_counter()
    done.wait(PATIENCE)
    process.kill()
    return perf_counter() - started


def main() -> None:
    ours, theirs = on_ranks(1, laser), on_ranks(1, laser_by_piqs)
    difference = max(abs(ours["mz"][int(n)] - value) for n, value in theirs["mz"].items())
    print(f"Laser: {ours['anchors']} anchors, and within {difference:.0e} of PIQS")
    print(f"  PIQS builds for {theirs['build']:.1f} s")
    report("PIQS, on one core", theirs["build"] + len(PUMPS) * theirs["point"], ours["seconds"])
    for name in "pxp", "atom_ring", "fermion_ring":
        print(f"{name}: {on_ranks(CORES, point, name)}")
    print(f"Cavities: {(ours := on_ranks(1, cavities))}")
    tries = [{}, {"solver": "gmres", "use_precond": True, "use_rcm": True, "rtol": 1e-12}]
    best = min(map(cavities_by_qutip, tries))
    report("QuTiP's restricted space, on one core", best * len(DETUNINGS), ours["seconds"])
