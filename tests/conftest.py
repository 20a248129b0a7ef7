import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
