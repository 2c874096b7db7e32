"""Compiled loops over strings and their orbits.

`moves[i, g]` is what one step in site i's letter adds to the image of a string under element g,
so the images of a string under the whole group are a few vector additions. Column 0, the
identity, holds the plain strides. The orbit table lists the smallest string of each orbit in
ascending order, shifted left to make room for the order of its stabiliser.
"""

import numpy as np

from .compiling import compiled

STABILISER_BITS = 13
STABILISER_MASK = (1 << STABILISER_BITS) - 1
MAX_STRINGS = 1 << (63 - STABILISER_BITS)
_SEARCHES = 64


@compiled
def list_orbits(
    moves: np.ndarray,
    radices: np.ndarray,
    odd: np.ndarray,
    parity: int,
    characters: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill the orbit table by a depth-first search, and return the number of orbits.

    A branch ends once some element maps all its completions below all of them.
    """
    site_count, order = moves.shape
    word = moves.dtype.type
    # The largest image that a completion of the first `depth` letters can have.
    ceiling = np.zeros((site_count + 1, order), moves.dtype)
    for site in range(site_count):
        for g in range(order):
            ceiling[0, g] += word(radices[site] - 1) * moves[site, g]
    prefix = np.zeros(site_count + 1, np.int64)
    prefix_parity = np.zeros(site_count + 1, np.int64)
    letter = np.full(site_count, -1, np.int64)
    depth, count = 0, 0
    while depth >= 0:
        letter[depth] += 1
        if letter[depth] == radices[depth]:
            letter[depth] = -1
            depth -= 1
            continue
        is_last = depth == site_count - 1
        prefix_parity[depth + 1] = prefix_parity[depth] ^ odd[depth, letter[depth]]
        if is_last and prefix_parity[depth + 1] != parity:
            continue
        code = prefix[depth] + letter[depth] * np.int64(moves[depth, 0])
        slack = word(radices[depth] - 1 - letter[depth])
        above, below, step = ceiling[depth], ceiling[depth + 1], moves[depth]
        lowest = above[0]
        for g in range(order):
            image = word(above[g] - word(slack * step[g]))
            below[g] = image
            lowest = min(lowest, image)
        if np.int64(lowest) < code:
            continue
        if not is_last:
            depth += 1
            prefix[depth] = code
            continue
        stabiliser, phases = 0, 0.0
        for g in range(order):
            if below[g] == lowest:
                stabiliser += 1
                phases += characters[g].real
        if phases > 0.5:  # the sum is the stabiliser's order, or zero if the orbit cancels
            if count < len(table):
                table[count] = (code << STABILISER_BITS) | stabiliser
            count += 1
    return count


@compiled
def _spell(
    code: int, moves: np.ndarray, radices: np.ndarray, letter: np.ndarray, images: np.ndarray
) -> None:
    word = moves.dtype.type
    images[:] = 0
    for site in range(len(radices) - 1, -1, -1):
        code, letter[site] = divmod(code, radices[site])
        times, step = word(letter[site]), moves[site]
        if times:
            for g in range(len(images)):
                images[g] = word(images[g] + word(times * step[g]))


@compiled
def _look_up(codes: np.ndarray, table: np.ndarray, buckets: np.ndarray, shift: int) -> None:
    """Replace each orbit's smallest string by its position in the table, or by −1.

    The searches take their steps together and without branches, so their cache misses overlap.
    """
    lows, lengths = np.empty(_SEARCHES, np.int64), np.empty(_SEARCHES, np.int64)
    for start in range(0, len(codes), _SEARCHES):
        count, longest = min(_SEARCHES, len(codes) - start), 0
        for n in range(count):
            bucket = codes[start + n] >> shift
            lows[n] = min(buckets[bucket], len(table) - 1)
            lengths[n] = buckets[bucket + 1] - lows[n]
            longest = max(longest, lengths[n])
        while longest > 1:
            longest -= longest >> 1
            for n in range(count):
                half = lengths[n] >> 1
                lows[n] += half * (table[lows[n] + half] >> STABILISER_BITS <= codes[start + n])
                lengths[n] -= half
        for n in range(count):
            is_there = len(table) > 0 and table[lows[n]] >> STABILISER_BITS == codes[start + n]
            codes[start + n] = lows[n] if is_there else -1


@compiled
def locate(
    codes: np.ndarray,
    moves: np.ndarray,
    radices: np.ndarray,
    table: np.ndarray,
    buckets: np.ndarray,
    shift: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each string's orbit (−1 outside the sector), and an element that takes it to the smallest."""
    orbits, elements = np.empty(len(codes), np.int64), np.empty(len(codes), np.int64)
    letter, images = np.empty(len(radices), np.int64), np.empty(moves.shape[1], moves.dtype)
    for n in range(len(codes)):
        _spell(codes[n], moves, radices, letter, images)
        elements[n] = images.argmin()
        orbits[n] = images[elements[n]]
    _look_up(orbits, table, buckets, shift)
    return orbits, elements


@compiled
def build_rows(
    entries: np.ndarray,
    moves: np.ndarray,
    radices: np.ndarray,
    table: np.ndarray,
    buckets: np.ndarray,
    shift: int,
    supports: np.ndarray,
    first_rows: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    find_elements: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The unsorted CSR rows of a block, for the orbits with the given table `entries`.

    Term t acts on the sites `supports[t]`, which are equal for a one-site term. Its matrix begins
    at row `first_rows[t]` of the CSR arrays `starts` and `weights`, and `targets` has the two
    letters of each column. Also returns, if asked, the element whose character an entry needs.
    """
    word = moves.dtype.type
    order = moves.shape[1]
    letter, images = np.empty(len(radices), np.int64), np.empty(order, moves.dtype)
    local_rows = np.empty((len(entries), len(supports)), np.int64)
    capacity = 0
    for row in range(len(entries)):
        _spell(entries[row] >> STABILISER_BITS, moves, radices, letter, images[:0])
        for term in range(len(supports)):
            i, j = supports[term, 0], supports[term, 1]
            local = first_rows[term] + (letter[i] if i == j else letter[i] * radices[j] + letter[j])
            local_rows[row, term] = local
            capacity += starts[local + 1] - starts[local]

    indptr = np.zeros(len(entries) + 1, np.int64)
    columns, values = np.empty(capacity, np.int64), np.empty(capacity)
    elements = np.zeros(capacity if find_elements else 0, np.int64)
    filled = 0
    for row in range(len(entries)):
        _spell(entries[row] >> STABILISER_BITS, moves, radices, letter, images)
        own_lowest = images.min()  # rows of another sector need not be smallest in this one
        for term in range(len(supports)):
            i, j = supports[term, 0], supports[term, 1]
            for entry in range(starts[local_rows[row, term]], starts[local_rows[row, term] + 1]):
                # Unsigned words wrap around, so a step down is a very large step up.
                by_i = word(targets[entry, 0] - letter[i])
                by_j = word(0 if i == j else targets[entry, 1] - letter[j])
                lowest = own_lowest
                if by_i or by_j:
                    lowest = word(-1)
                    for g in range(order):
                        image = word(
                            images[g] + word(by_i * moves[i, g]) + word(by_j * moves[j, g])
                        )
                        lowest = min(lowest, image)
                if find_elements:
                    g = 0
                    while lowest != word(images[g] + by_i * moves[i, g] + by_j * moves[j, g]):
                        g += 1
                    elements[filled] = g
                columns[filled], values[filled] = lowest, weights[entry]
                filled += 1
        indptr[row + 1] = filled

    _look_up(columns, table, buckets, shift)
    filled = entry = 0
    for row in range(len(entries)):
        own_stabiliser = entries[row] & STABILISER_MASK
        while entry < indptr[row + 1]:
            if columns[entry] >= 0:
                ratio = (table[columns[entry]] & STABILISER_MASK) / own_stabiliser
                columns[filled], values[filled] = columns[entry], values[entry] * np.sqrt(ratio)
                if find_elements:
                    elements[filled] = elements[entry]
                filled += 1
            entry += 1
        indptr[row + 1] = filled
    return indptr, columns[:filled], values[:filled], elements[:filled]
