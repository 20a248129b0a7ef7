"""The manual and the notebooks run as printed."""

import inspect
import os
import re
import shutil
from pathlib import Path

import pytest

import hdpvi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def no_downloads(tmp_path, monkeypatch):
    """The cache holds mocap6 if the shared data do. Otherwise it is a file, so a download fails before it begins."""
    cache, recording = tmp_path / "cache", Path(os.environ.get("HDPVI_SHARED", tmp_path)) / "data/mocap6.mat"
    if recording.exists():
        cache.mkdir()
        shutil.copy(recording, cache)
    else:
        cache.touch()
    monkeypatch.setenv("HDPVI_DATA", str(cache))


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.ci
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(examples(page), page.name, "exec"), names)
    assert "result" not in names or getattr(names["result"], "converged", True)


@pytest.mark.ci
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_notebooks_hold_no_local_paths():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        assert not re.search(r"[\s\"']/(tmp|home|root|work|Users)/", path.read_text(encoding="utf-8")), path.name


def public_packages():
    packages = [value for name in hdpvi.__all__ if inspect.ismodule(value := getattr(hdpvi, name))]
    return [*packages, hdpvi.hmm.moves, hdpvi.mmsb.moves, hdpvi.markov.kernels]


def test_the_site_has_a_reference_page_for_every_public_package():
    listed = re.findall(r"reference/([\w.]+)\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert set(listed) == {"hdpvi", *(package.__name__ for package in public_packages())}


def test_the_api_page_lists_every_public_name():
    page, packages = (ROOT / "docs/api.md").read_text(encoding="utf-8"), public_packages()
    listed = set(re.findall(r"`(\w+)`", page.partition("## Conventions")[0]))
    public = {"hdpvi", *hdpvi.__all__, *(name for package in packages for name in package.__all__)}
    assert listed == public - {"__version__"}
