import pytest


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """Where the command keeps compiled programs: never the user's own cache."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("HDPVI_DATA", str(folder))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return folder / "compiled"
