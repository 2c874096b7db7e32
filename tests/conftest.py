import os
import sys

import pytest

# The tests start many processes on few cores, where threads and spinning only slow them down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
os.environ.setdefault("OMPI_MCA_odls_base_sigkill_timeout", "0")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip slow tests and other processes")


@pytest.fixture(autouse=True, scope="session")
def quick_runs_start_no_process(request):
    if request.config.getoption("quick"):
        import launch  # not before the variables above are set

        launch.on_ranks = lambda *_: pytest.skip("starts a process")


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_runtest_setup(item):
    if item.config.getoption("quick") and item.get_closest_marker("slow"):
        pytest.skip("slow")
