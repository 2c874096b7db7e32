"""Single points on which the linear solvers differ: a model, its parameters and an observable."""

import runpy
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import qutip

import vpt_hpc as vpt

Case = tuple[vpt.Model, dict[str, float], Any]


def _modes(*levels: int) -> list[qutip.Qobj]:
    lowering = (qutip.destroy(n) for n in levels)
    return [qutip.expand_operator(a, list(levels), n).to("csr") for n, a in enumerate(lowering)]


def _number(mode: qutip.Qobj) -> qutip.Qobj:
    return mode.dag() * mode


def _both_ways(operator: qutip.Qobj) -> qutip.Qobj:
    return operator + operator.dag()


def xyz(shape: tuple[int, int], gamma: float) -> Case:
    return vpt.models.xyz(shape), {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": gamma}, "mz"


def example(name: str, *arguments: Any) -> vpt.Model:
    path = Path(__file__).parents[2] / f"examples/{name}_model.py"
    return runpy.run_path(str(path))["model"](*arguments)


def xxz(sites: int) -> Case:
    """Pumped on the first site and drained on the last."""
    chain = vpt.Lattice.chain(sites, periodic=False)
    x, y, z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    bonds = chain.on_bonds(x, x) + chain.on_bonds(y, y) + 0.7 * chain.on_bonds(z, z)
    jumps = [chain.at(0, qutip.sigmap()), chain.at(sites - 1, qutip.sigmam())]
    return vpt.Model([bonds], jumps), {}, chain.at(0, z)


def plain_xxz(sites: int) -> Case:
    spins = _modes(*[2] * sites)
    z = [2 * _number(spin) - 1 for spin in spins]
    hopping = sum(2 * _both_ways(a.dag() * b) for a, b in pairwise(spins))
    energy = hopping + 0.7 * sum(a * b for a, b in pairwise(z))
    return vpt.Model([energy], [spins[0].dag(), spins[-1]]), {}, z[0]


def optomechanics() -> Case:
    a, b = _modes(6, 46)
    energy = _number(b) + 0.36 * _number(a) * _both_ways(b) + 0.311 * _both_ways(a)
    return vpt.Model([energy], [(0.3, a), (0.00147, b)]), {}, _number(b)


def transmon() -> Case:
    a, b = _modes(8, 50)
    energy = 200 * _number(a) - 25 * _number(a * a) + 20 * _both_ways(a.dag() * b)
    energy += 1.5 * _number(b) + 2 * _both_ways(b)
    return vpt.Model([energy], [(0.01, a), b]), {}, _number(b)


def disordered_chain(sites: int) -> Case:
    spins = _modes(*[2] * sites)
    energy = sum(a * b for a, b in pairwise(map(_both_ways, spins)))
    energy += sum((1 + np.sin(n)) * _number(spin) for n, spin in enumerate(spins))
    return vpt.Model([energy], [(0.1, spin) for spin in spins]), {}, _number(spins[0])


def kerr_trimer() -> Case:
    modes = _modes(8, 8, 8)
    energy = sum(0.5 * _number(a * a) - (1 + 0.2 * n) * _number(a) for n, a in enumerate(modes))
    energy += 1.5 * _both_ways(modes[0]) - sum(_both_ways(a.dag() * b) for a, b in pairwise(modes))
    return vpt.Model([energy], [(0.3, a) for a in modes]), {}, _number(modes[2])


def cat_qubit() -> Case:
    a, b = _modes(40, 12)
    energy = 2 * _both_ways(a * a * b.dag()) + 12 * _both_ways(b) - 0.1 * _number(a * a)
    return vpt.Model([energy], [(0.1, a), (10, b)]), {}, _number(a)


CASES: dict[str, Callable[[], Case]] = {
    "3x3": partial(xyz, (3, 3), 1),
    "3x4": partial(xyz, (3, 4), 1),
    "3x4_0.1": partial(xyz, (3, 4), 0.1),
    "3x4_0.01": partial(xyz, (3, 4), 0.01),
    **{f"xxz{sites}": partial(xxz, sites) for sites in (10, 12)},
    "plain_xxz10": partial(plain_xxz, 10),
    "optomechanics": optomechanics,
    "transmon": transmon,
    "disorder9": partial(disordered_chain, 9),
    "trimer": kerr_trimer,
    "cat": cat_qubit,
}
