"""Single points by `auto`, and by ILU and the no-jump solver where ILU ends within minutes."""

from typing import Any

from cases import CASES, xyz
from harness import CORES, on_ranks, timed

import vpt_hpc as vpt

BY_BOTH = ["3x3", "3x4", "3x4_0.1", "xxz10", "plain_xxz10", "disorder9", "trimer", "cat"]
BY_AUTO = ["3x4_0.01", "xxz12", "optomechanics", "transmon"]


def point(name: str, linear: str) -> dict[str, Any]:
    for kind in ("ilu", "no_jump"):  # loads the kernels
        vpt.steady_state(*xyz((3, 3), 1)[:2], linear=kind)
    model, parameters, observable = CASES[name]()
    asked = {"observables": {"value": observable}, "linear": linear, "progress": False}
    data, seconds = timed(lambda: vpt.sweep(model, parameters, **asked))
    counts = {key: data.attrs[key] for key in ("linear", "unknowns", "iterations")}
    return counts | {"seconds": round(seconds, 2), "value": data.value.item()}


def main() -> None:
    for name in BY_BOTH + BY_AUTO:
        for linear in ("auto", "ilu", "no_jump") if name in BY_BOTH else ("auto",):
            print(f"{name}, {linear}: {on_ranks(CORES, point, name, linear)}")
