import os
import subprocess
import sys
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


def pytest_configure(config):
    """The default tests mostly wait for XLA, so they ask it to optimise less, if it still knows these flags.

    The slow tests, and any run with XLA_FLAGS set, use the compiler as users do.
    """
    if config.getoption("markexpr") in ("not slow and not ci", "ci and not slow") and "XLA_FLAGS" not in os.environ:
        environment = os.environ | {"XLA_FLAGS": QUICK_COMPILE}
        probe = subprocess.run(
            [sys.executable, "-c", "import jax; jax.devices()"], env=environment, capture_output=True
        )
        if probe.returncode == 0:
            os.environ["XLA_FLAGS"] = QUICK_COMPILE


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
