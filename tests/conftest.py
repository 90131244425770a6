import atexit
import os
import shutil
import signal
import tempfile

import jax
import pytest

import jaxuq as uq
from jaxuq.numerics.memory_maps import release_compiled_programs

uq.enable_x64()
# The command line would else keep its compiled programs in the home folder.
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxuq-cache-")
atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def share_compilations(tmp_path_factory, worker_id):
    """Compiling is most of the suite's time, so the workers of one run share a cache."""
    folder = tmp_path_factory.getbasetemp()
    if worker_id != "master" and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder.parent / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Sooner than a study would, so that none does it in a test that counts compilations."""
    release_compiled_programs(0.6)
