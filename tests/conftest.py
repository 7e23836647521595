import os
import sys
import warnings
from pathlib import Path

import jax
import pytest

from nemo_jax._threads import serial_blas


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Compiling takes most of the time, so workers and child processes share what they compile.

    NEMO_JAX_TEST_CACHE names a folder in which it outlasts the run.
    """
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if folder.name.startswith("popen-") else folder
    folder = Path(os.environ.get("NEMO_JAX_TEST_CACHE") or folder).resolve()
    os.environ["NEMO_JAX_CACHE"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))  # for the tests' own `jit`
    # A worker may look for an entry while another is writing it; it then compiles for itself.
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """A worker's idle threads would spin on the other worker's core."""
    with serial_blas():
        yield


@pytest.fixture(autouse=True)
def closed_figures():
    """Plots stay open for their caller, so one test's would be found by the next in its process."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of each program that JAX lowers."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
