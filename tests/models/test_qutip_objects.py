"""QuTiP's restricted spaces, tensor structure and earlier releases."""

from types import SimpleNamespace

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
import xarray as xr

import vpt_hpc as vpt

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("count", [2, 30])
def test_a_space_with_a_restricted_number_of_excitations(count):
    a, b, *idle = qutip.enr_destroy([2] * count, 1)
    model = vpt.Model(0.1 * (a + a.dag()) + a.dag() * b + b.dag() * a, [a, b, *idle])
    state = vpt.steady_state(model)
    assert state.expect(b.dag() * b) == pytest.approx(0.00635384566509, rel=1e-10)
    assert qutip.expect(b.dag() * b, state.to_qutip()) == pytest.approx(0.00635384566509)


def test_kept_states_keep_their_tensor_structure(tmp_path):
    a, lower = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.destroy(2)
    coupling = a.dag() * lower + lower.dag() * a
    model = vpt.Model([coupling, ("F", a + a.dag())], [a, lower])
    vpt.sweep(model, {"F": [0.01, 0.1]}, keep_states=True).to_netcdf(
        tmp_path / "states.nc", engine="h5netcdf"
    )
    states = xr.load_dataset(tmp_path / "states.nc", engine="h5netcdf").state
    dims = list(states.attrs["dims"])
    cavity = qutip.Qobj(states[1].values, dims=[dims, dims]).ptrace(0)
    exact = qutip.steadystate(coupling + 0.1 * (a + a.dag()), [a, lower]).ptrace(0)
    assert cavity.full() == pytest.approx(exact.full(), abs=1e-12)


def test_objects_of_qutip_4_are_taken():
    def old(matrix):
        return SimpleNamespace(data=sp.csr_matrix(matrix), dims=[[2], [2]], issuper=False)

    state = vpt.steady_state(vpt.Model([old([[0, 0.5], [0.5, 0]])], [old([[0, 1], [0, 0]])]))
    assert state.expect(old(np.diag([0, 1]))) == pytest.approx(1 / 3)
