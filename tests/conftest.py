import warnings

import jax
import pytest


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Compiling takes most of the time, so parallel workers share what they compile."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if folder.name.startswith("popen-") else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    # A worker may look for an entry while another is writing it; it then compiles for itself.
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
