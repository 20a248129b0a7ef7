import gc
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

MOST_MAPS = 40_000  # Linux allows a process 65,530 by default.
LEAST_COMPILE_SECONDS = 0.5  # Counting the maps after every quick test would slow the run.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
QUICK_SELECTIONS = "not slow and not ci", "ci and not slow"
GRADIENT_TESTS = re.compile(r"gradient|derivative|differentia|_grad\b")  # by name, beside those marked `optimized`
GC_THRESHOLDS = 50_000, 20, 100  # Tracing makes many objects that last, and Python's default keeps searching them.


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_cmdline_main(config):
    """Give each worker a run of neighbouring tests. They share their programs, which both would otherwise compile."""
    if getattr(config.option, "numprocesses", None) and config.option.dist == "no":
        config.option.dist = "worksteal"
    return (yield)


def pytest_configure(config):
    gc.set_threshold(*GC_THRESHOLDS)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # They would take a third of the lowering.
    if hasattr(config, "workerinput"):
        return
    if config.getoption("markexpr") in QUICK_SELECTIONS and "XLA_FLAGS" not in os.environ:
        _compile_quickly()
    if getattr(config.option, "numprocesses", None):
        _prepare_workers(config)


def _compile_quickly():
    """Most tests mostly wait for XLA, so they ask it to optimise less, if it still knows these flags.

    Any other selection, and any run with XLA_FLAGS set, uses the compiler as users do.
    """
    environment = os.environ | {"XLA_FLAGS": QUICK_COMPILE}
    probe = subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], env=environment, capture_output=True)
    if probe.returncode == 0:
        os.environ["XLA_FLAGS"] = QUICK_COMPILE


def _prepare_workers(config):
    """The workers inherit this environment: one cache of programs for the run, and no BLAS threads to spin."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hdpvi-programs-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # jaxlib 0.10.1 logs a false error for each program in the cache.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if GRADIENT_TESTS.search(item.name.partition("[")[0]):
            item.add_marker(pytest.mark.optimized)


def pytest_collection_finish():
    gc.freeze()  # The modules and the tests last to the end.


@pytest.fixture(autouse=True)
def programs_released():
    """Compiled programs hold memory maps, and a whole run would pass the system's limit, where XLA fails."""
    start = time.monotonic()
    yield
    maps = Path("/proc/self/maps")
    may_have_compiled = time.monotonic() - start > LEAST_COMPILE_SECONDS
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values."""
    folder = os.environ.get("HDPVI_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set HDPVI_SHARED to the folder that holds data/ and reference/")
    return Path(folder)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def tolerance(request):
    """Runs the test with 64-bit mode off and on, and gives the error to allow in each."""
    with jax.enable_x64(request.param):
        yield 1e-9 if request.param else 2e-4
