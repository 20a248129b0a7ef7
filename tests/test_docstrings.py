"""The public functions are documented in full, and their fenced examples run as printed."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest
from matplotlib import pyplot

PACKAGE = Path(__file__).parent.parent / "hdpvi"
PACKAGES = [
    "auto", "data", "datasets", "emissions", "hdp", "hmm", "io", "markov", "markov.kernels", "mcmc", "memoized",
    "metrics", "mmsb", "nrm", "plot",
]  # fmt: skip
PUBLIC_DATA = {
    "ca_grqc": ["ca-GrQc.txt"],
    "kos": ["docword.kos.txt.gz", "vocab.kos.txt"],
    "mocap6": ["mocap6.mat"],
}


def fenced_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(source)) if "```python" in source else ():
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                blocks = re.findall(r"```python\n(.*?) *```", ast.get_docstring(node) or "", re.DOTALL)
                if blocks:
                    code = "\n".join(map(textwrap.dedent, blocks))
                    yield pytest.param(node.name, code, id=f"{path.parent.name}.{path.stem}.{node.name}")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "code"), list(fenced_examples()))
def test_the_example_runs(name, code, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in PUBLIC_DATA.get(name, ()):
        (tmp_path / file).symlink_to(request.getfixturevalue("shared") / "data" / file)
    pyplot.switch_backend("agg")
    exec(compile(code, name, "exec"), {})
    pyplot.close("all")


@pytest.mark.parametrize("package", PACKAGES)
def test_each_function_has_its_arguments_its_result_and_an_example(package):
    module = importlib.import_module(f"hdpvi.{package}")
    for name in module.__all__:
        function = inspect.unwrap(getattr(module, name))
        if inspect.isfunction(function):
            text, signature = inspect.getdoc(function), inspect.signature(function)
            assert all(f"\n    {argument}: " in text for argument in signature.parameters), name
            assert "\nReturns:\n" in text or signature.return_annotation in (None, "None"), name
            assert ">>> " in text or "```python" in text, name
