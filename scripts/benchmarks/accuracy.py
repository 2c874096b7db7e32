"""Thousands of random models against extended precision: the tests' sample, at length."""

import logging
from collections import Counter
from typing import Any

from exact import judge
from harness import CORES, on_ranks, world

MODELS = 3000


def count() -> dict[str, Any]:
    logging.disable()  # ILU stalls on many of them, and says so
    found: Counter[str] = Counter()
    alone = world().Split(world().rank)
    for seed in range(world().rank, MODELS, world().size):
        for verdict in judge(seed, comm=alone):
            found.update(
                values=1,
                warned=verdict.is_told,
                silently_wrong=verdict.is_silently_wrong,
                underestimated=verdict.is_underestimated,
            )
            if verdict.is_silently_wrong or verdict.is_underestimated or verdict.is_told:
                found[f"seed {seed}"] += 1
    return {name: int(n) for name, n in sum(world().allgather(found), Counter()).items()}


def main() -> None:
    print(f"{MODELS:,} models: {on_ranks(CORES, count)}")
