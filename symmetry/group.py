"""Groups of site permutations, and how to find the one that a model has.

A permutation is an array `p` that moves the content of site i to site `p[i]`. A group is an
array of all its elements, the identity first.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from .local import LocalSum, equal, in_both_orders

MAX_ORDER = 4096
"""Every matrix entry costs one pass over the group, so larger groups give way to a subgroup."""


def generate(generators: Sequence[np.ndarray], site_count: int) -> np.ndarray | None:
    """All products of the generators, or None if there are more than `MAX_ORDER`."""
    elements = [np.arange(site_count)]
    seen = {elements[0].tobytes()}
    for element in elements:
        for generator in generators:
            product = np.asarray(generator, np.int64)[element]
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                elements.append(product)
        if len(elements) > MAX_ORDER:
            return None
    return np.array(elements)


def bounded_subgroup(
    generators: Sequence[np.ndarray], site_count: int, limit: int = MAX_ORDER
) -> np.ndarray:
    """The group of those generators, taken in order, that keep it within the `limit`."""
    kept: list[np.ndarray] = []
    group = np.arange(site_count)[None]
    for generator in generators:
        if (group == generator).all(axis=1).any():
            continue
        larger = generate([*kept, generator], site_count)
        if larger is not None and len(larger) <= limit:
            kept.append(generator)
            group = larger
    return group


def automorphisms(
    sums: Sequence[LocalSum], dims: Sequence[int], likely: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """The permutations that leave each sum of one- and two-site superoperators unchanged.

    If there are too many, a subgroup, which the `likely` permutations help to choose. Stored jobs
    are known by it, so this search must not give way to a library's, which would pick another.
    """
    if len(dims) == 1:
        return np.zeros((1, 1), np.int64)
    (colours,) = _colours([sums], dims)
    chain = list(_stabiliser_chain(colours))
    whole = generate(chain, len(dims))
    if whole is not None:
        return whole
    valid = [p for p in likely if np.array_equal(colours[np.ix_(p, p)], colours)]
    choices = chain, [*valid, *chain]
    return max((bounded_subgroup(choice, len(dims)) for choice in choices), key=len)


def graph_generators(colours: np.ndarray) -> list[np.ndarray]:
    """Those of the permutations that keep a table of colours, by igraph's BLISS."""
    import igraph  # slow to import, and most models never need it

    count, is_pair = len(colours), ~np.eye(len(colours), dtype=bool)
    # BLISS colours vertices only, so each pair gets one, but for those of the commonest colour.
    usual = np.bincount(colours[is_pair], minlength=1).argmax()
    starts, ends = np.nonzero(is_pair & (colours != usual))
    middles = count + np.arange(len(starts))
    edges = np.r_[np.c_[starts, middles], np.c_[middles, ends]].tolist()
    graph = igraph.Graph(count + len(starts), edges, directed=True)
    found = graph.automorphism_group(color=[*colours.diagonal(), *colours[starts, ends]])
    return [np.array(permutation[:count]) for permutation in found]


def twins(colours: np.ndarray) -> Iterator[np.ndarray]:
    """The sets of sites of which any two can be swapped in a table of colours."""
    left = np.arange(len(colours))
    while len(left):
        first, rest = left[0], left[1:]
        rest = rest[colours[rest, rest] == colours[first, first]]
        rest = rest[colours[rest, first] == colours[first, rest]]
        differs = (colours[rest] != colours[first]) | (colours.T[rest] != colours.T[first])
        differs[:, first] = differs[np.arange(len(rest)), rest] = False
        yield (found := np.r_[first, rest[~differs.any(axis=1)]])
        left = np.setdiff1d(left, found)


def shuffles(sites: np.ndarray, site_count: int) -> Iterator[np.ndarray]:
    """Generators of all permutations of some sites: a swap and a cycle."""
    for moved in (sites[:2], sites) if len(sites) > 1 else ():
        (permutation := np.arange(site_count))[moved] = np.roll(moved, 1)
        yield permutation


def isomorphism(
    sums: Sequence[LocalSum], others: Sequence[LocalSum], dims: Sequence[int]
) -> np.ndarray | None:
    """A permutation that turns each sum of superoperators into the other one, if there is any."""
    search = _Matching(*_colours([sums, others], dims))
    return search.complete(search.alike, list(range(len(dims))))


def generators_of(group: np.ndarray) -> list[np.ndarray]:
    """A few elements whose products are all."""
    kept: list[np.ndarray] = []
    reached = {group[0].tobytes()}
    for element in group:
        if element.tobytes() not in reached:
            kept.append(element)
            reached = {e.tobytes() for e in bounded_subgroup(kept, group.shape[1])}
    return kept


def _colours(models: Sequence[Sequence[LocalSum]], dims: Sequence[int]) -> np.ndarray:
    """Number the sites (diagonal) and the ordered pairs so that equal terms get equal numbers."""
    count, sizes = len(dims), np.square(dims)
    features = np.zeros((len(models), count, count, len(models[0]) + 1), np.int64)
    features[:, range(count), range(count), -1] = dims
    for column, sums in enumerate(zip(*models, strict=True)):
        distinct: list[sp.csr_array] = []
        numbers: dict[int, int] = {}
        views = [(n, *view) for n, own in enumerate(sums) for view in in_both_orders(own, sizes)]
        for model, sites, view in views:
            if id(view) not in numbers:
                alike = (n for n, known in enumerate(distinct) if equal(known, view))
                numbers[id(view)] = match = next(alike, len(distinct))
                distinct += [view] * (match == len(distinct))
            features[model, sites[0], sites[-1], column] = numbers[id(view)] + 1
    flat = features.reshape(-1, features.shape[-1])
    return np.unique(flat, axis=0, return_inverse=True)[1].reshape(-1, count, count)


class _Matching:
    """The search for a map of sites that turns one table of colours into another.

    Each step narrows a table of the targets that each site is `allowed`.
    """

    def __init__(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        self._ours, self._theirs = ours, theirs
        own, other = (np.c_[c.diagonal(), np.sort(c), np.sort(c.T)] for c in (ours, theirs))
        self.alike = (own[:, None] == other).all(axis=2)

    def place(self, allowed: np.ndarray, site: int, target: int) -> np.ndarray:
        # A diagonal colour never recurs off the diagonal, so this also keeps the map one-to-one.
        outgoing = self._ours[site][:, None] == self._theirs[target]
        return allowed & outgoing & (self._ours[:, site][:, None] == self._theirs[:, target])

    def complete(self, allowed: np.ndarray, unplaced: list[int]) -> np.ndarray | None:
        if not allowed.any(axis=1).all():
            return None
        if not unplaced:
            return allowed.argmax(axis=1)
        site = min(unplaced, key=lambda candidate: allowed[candidate].sum())
        rest = [other for other in unplaced if other != site]
        for target in np.flatnonzero(allowed[site]).tolist():
            found = self.complete(self.place(allowed, site, target), rest)
            if found is not None:
                return found
        return None


def _stabiliser_chain(colours: np.ndarray) -> Iterator[np.ndarray]:
    """Generators: for each site and target, one automorphism that fixes all earlier sites."""
    search = _Matching(colours, colours)
    fixing = [search.alike]
    for site in range(len(colours) - 1):
        fixing.append(search.place(fixing[-1], site, site))
    for site, allowed in reversed(list(enumerate(fixing))):
        later = list(range(site + 1, len(colours)))
        for target in (other for other in later if allowed[site, other]):
            found = search.complete(search.place(allowed, site, target), later)
            if found is not None:
                yield found


def cycles(permutation: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first site and the length of each cycle."""
    unseen = set(range(len(permutation)))
    while unseen:
        first = site = min(unseen)
        length = 0
        while site in unseen:
            unseen.remove(site)
            site, length = int(permutation[site]), length + 1
        yield first, length
