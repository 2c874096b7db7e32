"""The reduced space of identical sites, against the algebra that it must obey."""

from itertools import product
from math import comb

import numpy as np
import pytest
import scipy.sparse as sp

from symmetry.schur import Emitters, reduced_size


@pytest.mark.parametrize(("count", "dim"), [(2, 5), (5, 4), (7, 3), (150, 2)])
def test_collective_operators_commute_as_those_of_one_site_do(count, dim):
    space = Emitters([dim] * count, [np.arange(count)])
    assert space.count == reduced_size(count, dim)
    assert np.sum(np.bincount(space.shapes) ** 2) == comb(count + dim**2 - 1, count)
    assert np.exp(space.dilutions).sum() == pytest.approx(float(dim) ** count)

    def collective(matrix):
        return count * space.operator({(0,): sp.csr_array(matrix)})

    for a, b in product(np.random.default_rng(0).standard_normal((2, dim, dim)), repeat=2):
        difference = collective(a) @ collective(b) - collective(b) @ collective(a)
        assert abs(difference - collective(a @ b - b @ a)).max() < 1e-14 * count**3 + 1e-12
