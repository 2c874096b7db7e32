"""Superoperators as input, against QuTiP's own solves."""

from functools import partial

import numpy as np
import pytest
import qutip
from oracles import random_matrix
from qutip import piqs

import vpt_hpc as vpt

A = qutip.destroy(3)


@pytest.mark.parametrize("cutoff", [-1, 0.1], ids=["full", "secular"])
def test_a_bloch_redfield_tensor_works_in_every_analysis(cutoff):
    random = np.random.default_rng(0)
    H, X = (qutip.Qobj(random_matrix(random, 4, hermitian=True), dims=[[2, 2]] * 2) for _ in "HX")
    bath = [(X, lambda w: 0.02 / (1 + np.exp(-w / 3)))]
    R = qutip.bloch_redfield_tensor(
        H, bath, sec_cutoff=cutoff, fock_basis=True
    ) - qutip.liouvillian(H)
    loss = 0.1 * qutip.sigmam() & qutip.qeye(2)
    model = vpt.Model([H], [loss], superoperators=[("g", R)], observables={"x": X})

    def whole(g):
        return qutip.liouvillian(H, [loss]) + g * R

    def mean(g):
        return qutip.expect(X, qutip.steadystate(whole(g)))

    assert model.dims == (2, 2)
    data = vpt.gradient(model, {"g": [0.5, 1]}, wrt="g")
    assert data.x.values == pytest.approx([mean(0.5), mean(1)])
    assert data.x_gradient[1].item() == pytest.approx(
        (mean(1.0001) - mean(0.9999)) / 2e-4, rel=1e-5
    )
    rates = np.sort(-np.linalg.eigvals(whole(1).full()).real)
    assert vpt.gaps(model, {"g": 1}).gap.item() == pytest.approx(rates[1])
    found = vpt.spectrum(model, {"g": 1}, operators=["x"], omega=0.7).x.item()
    state = qutip.steadystate(whole(1))
    source = qutip.operator_to_vector((mean(1) - X) * state).full()
    half = X.full().ravel() @ np.linalg.solve(whole(1).full() + 0.7j * np.eye(16), source)
    assert found == pytest.approx(2 * half.real.item())
    found = vpt.fit(model, data.x[[1, 1]].drop_vars("g").rename(g="run"), guess={"g": 0.7})
    assert found.value.item() == pytest.approx(1, rel=1e-4)
    assert vpt.expand(model, {"g": 1}, vary="g", order=8).evaluate(
        {"g": 0.9}
    ).x.item() == pytest.approx(mean(0.9))


def test_piqs_is_solved_on_its_blocks():
    def term(**rates):
        return piqs.Dicke(6, **rates).liouvillian()

    z, plus, minus = (piqs.jspin(6, axis) for axis in "z+-")
    terms = [term(collective_emission=1, emission=0.1), ("pump", term(pumping=1))]
    model = vpt.Model(
        [z], superoperators=terms, observables={"mz": z / 3, "intensity": plus * minus}
    )
    data = vpt.sweep(model, {"pump": [2, 3]}, observables=["mz", "intensity", "gap"])
    assert [data.mz[1], data.intensity[1]] == pytest.approx([0.29724788, 5.9355949315], rel=1e-6)
    assert data.unknowns == 16 and (data.gap > 0.5).all()


def test_a_negative_state_is_returned_with_a_warning():
    up, down = (qutip.lindblad_dissipator(s) for s in (qutip.sigmap(), qutip.sigmam()))
    model = vpt.Model(superoperators=[down, ("g", up)], observables={"p": qutip.fock_dm(2, 0)})
    with pytest.warns(vpt.AccuracyWarning, match="negative at 1 of 2 points.*g = -0.2"):
        data = vpt.sweep(model, {"g": [-0.2, 0.2]})
    assert data.p.values == pytest.approx([-0.25, 1 / 6])


def test_an_unstable_model_has_a_negative_gap_and_a_warning():
    z = qutip.sigmaz()
    model = vpt.Model([z], [qutip.sigmam()], superoperators=[("g", qutip.lindblad_dissipator(z))])
    for analysis in vpt.gaps, partial(vpt.sweep, observables=["gap"]):
        with pytest.warns(vpt.AccuracyWarning, match="gap is negative at 1 of 2 points.*-0.5"):
            data = analysis(model, {"g": [-0.5, 0.1]})
        assert data.gap.values == pytest.approx([-0.5, 0.7])


def test_a_conserved_coherence_is_still_a_second_steady_state():
    x = qutip.sigmax() & qutip.qeye(2)
    others = [qutip.qeye(2) & qutip.sigmam()]
    with pytest.raises(vpt.SolveError, match="several steady states"):
        vpt.steady_state(vpt.Model(superoperators=[qutip.liouvillian(x, [x, *others])]))


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (qutip.sprepost(A, A.dag()), {}, "does not keep the trace"),
        (qutip.spre(A) - qutip.spost(A), {}, "does not keep ρ Hermitian"),
        (A, {}, "not a superoperator"),
        (qutip.to_choi(qutip.to_super(A)), {}, "not a superoperator in QuTiP's usual form"),
        (np.zeros((5, 5)), {}, "must be a square number"),
        ((1j, qutip.lindblad_dissipator(A)), {}, "must be real"),
        (qutip.lindblad_dissipator(qutip.destroy(4)), {}, r"acts on dimensions \[4\]"),
        (qutip.lindblad_dissipator(A), {"linear": "no_jump"}, "has no no-jump part"),
    ],
)
def test_a_bad_one_is_explained(term, options, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.steady_state(vpt.Model(jumps=[A], superoperators=[term]), **options)
