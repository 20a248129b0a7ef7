import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hdpvi.cli import _segment, main


def compile_something(_=None):
    assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7


@pytest.fixture
def without_the_suites_cache():
    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()


@pytest.fixture(autouse=True)
def a_quick_command(monkeypatch, without_the_suites_cache):
    monkeypatch.setattr(_segment, "run", compile_something)
    before = dict(jax.config.values)
    yield
    assert jax.config.values == before


def test_programs_are_kept_while_the_command_runs_and_not_after(cache):
    assert main(["segment"]) == 0
    entries = list(cache.iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert main(["segment"]) == 0
    for entry in entries:
        entry.unlink()
    compile_something()
    assert not list(cache.iterdir())


def test_a_failed_run_restores_the_configuration(monkeypatch):
    monkeypatch.setattr(_segment, "run", lambda _: int("x"))
    assert main(["segment"]) == 1


def test_it_can_be_turned_off_or_left_to_the_user(cache, tmp_path, monkeypatch):
    assert main(["segment", "--no-cache"]) == 0
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    assert main(["segment"]) == 0
    assert not cache.exists()


def test_a_folder_that_cannot_be_made_is_done_without(cache, capsys):
    cache.write_text("a file is in the way")
    assert main(["segment"]) == 0
    assert not capsys.readouterr().err


def test_a_folder_that_others_can_write_to_is_not_trusted(cache):
    cache.mkdir()
    cache.chmod(0o777)
    assert main(["segment"]) == 0
    assert not list(cache.iterdir())


@pytest.mark.ci
def test_a_run_from_the_cache_prints_no_log():
    script = "import hdpvi.cli as cli; cli._segment.run = lambda _: __import__('jax').numpy.ones(3) + 1; cli.main()"
    environment = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    for _ in range(2):
        run = subprocess.run([sys.executable, "-c", script, "segment"], env=environment, capture_output=True)
        assert (run.returncode, run.stderr) == (0, b"")
