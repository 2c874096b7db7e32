"""A few levels with small populations, for tests and benchmarks."""

import numpy as np
import qutip

import vpt_hpc as vpt


def projector(level):
    return qutip.fock_dm(3, level)


_PROBE, _PUMP = qutip.projection(3, 0, 1), qutip.projection(3, 1, 2)
EIT = vpt.Model(
    [
        ("d", -projector(1) - projector(2)),
        ("v", projector(1) - 0.625 * projector(2)),
        0.05 * (_PROBE + _PROBE.dag()) + _PUMP + _PUMP.dag(),
    ],
    [_PROBE, 1e-2 * _PUMP],
)
EIT_GRID = {"d": np.linspace(-5, 5, 21), "v": np.linspace(-75, 75, 21)}

_A, _LOWER = qutip.destroy(8) & qutip.qeye(2), qutip.qeye(8) & qutip.destroy(2)
JC_TERMS = (
    10 * (_A.dag() * _LOWER + _LOWER.dag() * _A),
    -_A.dag() * _A - _LOWER.dag() * _LOWER,
    _A + _A.dag(),
)
JC_JUMPS = [_A, 0.2**0.5 * _LOWER]
JAYNES_CUMMINGS = vpt.Model([JC_TERMS[0], ("Delta", JC_TERMS[1]), ("F", JC_TERMS[2])], JC_JUMPS)
JC_GRID = {"Delta": np.linspace(-15, 15, 101), "F": np.geomspace(0.01, 1, 9)}
JC_OBSERVABLES = {"n": _A.dag() * _A, "G2": _A.dag() ** 2 * _A**2, "g2": lambda G2, n: G2 / n**2}
