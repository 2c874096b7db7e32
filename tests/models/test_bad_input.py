import numpy as np
import pytest
import qutip

import vpt_hpc as vpt

A = qutip.destroy(3)
N = A.dag() * A
RING = vpt.Lattice.chain(3)
FERMIONS = vpt.Lattice.chain(3, fermions=True)
X = qutip.sigmax()


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "message"),
    [
        ([N, A], [A], "not Hermitian because of Hamiltonian term 1"),
        ([N, (1j, N)], [A], "not Hermitian because of Hamiltonian term 1"),
        ([N], [A, (-1, A)], "Jump 1 has the rate -1"),
        ([N, np.full((3, 3), np.nan)], [A], "Hamiltonian term 1 contains NaN"),
        ([(np.nan, N)], [A], "Hamiltonian term 0 has the coefficient nan"),
        ([(lambda: 1 / 0, N)], [A], "Hamiltonian term 0 has no value"),
        ([N], [qutip.destroy(4)], r"Jump 0 acts on dimensions \[4\]"),
        ([X & N], [A & X], r"Jump 0 acts on dimensions \[3, 2\]"),
        ([qutip.QobjEvo([N, lambda t: t])], [A], "Hamiltonian term 0 is time-dependent"),
        ([N, [N, lambda t: t]], [A], "Hamiltonian term 1 .*time-dependent"),
        ([N, [N, "cos(t)"]], [A], "Hamiltonian term 1 .*time-dependent"),
        ([(lambda t: t, N)], [A], "No value for t.*time-dependent"),
        ([("2*F", N)], [A], "never evaluated"),
        ([qutip.basis(3, 0)], [A], "must be square"),
        ([qutip.liouvillian(N)], [A], "superoperator"),
        ([RING.on_sites(X)], [A], "mix a lattice operator with a plain matrix"),
        ([], [RING.at(0, X) + RING.at(1, X)], "Jump 0 is a sum"),
        ([], [], "empty"),
    ],
)
def test_what_is_no_lindbladian_is_named(hamiltonian, jumps, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.steady_state(vpt.Model(hamiltonian, jumps))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"gama": 1}, {}, "Did you mean 'gamma'"),
        ({"Jx": []}, {}, "'Jx' is empty"),
        ({"Jx": "1"}, {}, "'Jx' must be a number"),
        ({"Jx": [[1, 2]]}, {}, "'Jx' must be a number"),
        ({"Jx": 1j}, {}, "'Jx' is complex"),
        ({"Jx": [1, np.inf]}, {}, "'Jx' contains NaN or infinity"),
        ({"gamma": [1, -1]}, {}, r"Jump 0 \('gamma'\) has the rate -1"),
        ({}, {"observables": ["Mz"]}, "Did you mean 'mz'"),
        ({}, {"observables": {"residual": "mz"}}, "clashes"),
        ({}, {"tolerance": 1e-3}, "Unknown solver option 'tolerance'"),
        ({}, {"tol": 0}, "tol must be"),
        ({}, {"method": "multipont"}, "Did you mean 'multipoint'"),
        ({}, {"symmetry": "translations"}, "Did you mean 'translation'"),
        ({}, {"symmetry": [[0, 0, 1, 2]]}, "each site"),
        ({}, {"method": "pointwise", "order": 3}, "order has no effect"),
        ({"Jx": [1, 2]}, {"order": (2, 2)}, "order has 2 entries"),
        ({}, {"ranks_per_group": 2}, "only 1 ranks"),
        ({}, {"memory": 8}, "size with a unit"),
        ({}, {"memory": "10 MiB"}, "the limit is 10 MiB"),
        ({}, {"initial_state": np.eye(16)}, "normalised"),
        ({}, {"comm": "world"}, "communicator"),
    ],
)
def test_a_bad_request_is_explained(changes, options, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.sweep(
            vpt.models.xyz((2, 2)), {"Jx": 1, "Jy": 2, "Jz": 1, "gamma": 1} | changes, **options
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vpt.models.xyz((0, 3)), "shape must be"),
        (lambda: vpt.models.xyz((1000, 1000)), "the limit is 1,000"),
        (lambda: vpt.models.kerr(2.5), "levels must be"),
        (lambda: vpt.Lattice(3, [(0, 1), (1, 0)]), "listed twice"),
        (lambda: RING.at(3, X), "sites from 0 to 2"),
        (lambda: RING.on_sites(A), "do not fit"),
        (lambda: RING.on_bonds(X, X, weights=[1, 2]), "3 finite numbers"),
        (lambda: RING.at(0, X) * X, "Place the other"),
        (lambda: RING.at(0, X) ** -1, "whole number from 0"),
        (lambda: RING.at(0, X) * FERMIONS.at(1, X), "different lattice"),
        (lambda: vpt.Model([RING.at(0, X)], [FERMIONS.at(1, X)]), "differ in fermions"),
        (lambda: vpt.Model([FERMIONS.on_sites(X)]), "odd number of fermion operators"),
        (lambda: vpt.Lattice.chain(3, levels=3, fermions=True), "a site of its own"),
        (lambda: vpt.Lattice.chain(3, max_excitations=0), "max_excitations must be"),
        (lambda: RING.correlated(X, np.eye(2)), "3×3 matrix"),
        (lambda: RING.correlated(X, np.triu(np.ones((3, 3)))), "must be Hermitian"),
        (lambda: RING.correlated(X, 2 - np.eye(3)), "has the eigenvalue -1"),
        (lambda: vpt.Model([RING.correlated(X, np.eye(3))]), "is no operator"),
        (lambda: RING.correlated(X, np.eye(3)) + RING.at(0, X), "is no operator"),
        (lambda: vpt.Model([], [RING.on_sites(X) ** 2]), r"with \.collective"),
        (lambda: vpt.sectors(vpt.Model([], [FERMIONS.on_sites(X)])), "use gaps"),
        (
            lambda: vpt.steady_state(vpt.Model([], [vpt.Lattice(30, fermions=True).at(0, X)])),
            "states, and the limit",
        ),
        (
            lambda: vpt.steady_state(vpt.Model([], [FERMIONS.at(0, X)]), symmetry="translation"),
            "Jump 0 breaks translation",
        ),
    ],
)
def test_a_bad_lattice_is_explained(build, message):
    with pytest.raises(vpt.InputError, match=message):
        build()
