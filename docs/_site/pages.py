"""MkDocs hooks for the pages that have no file in docs/: the reference, the notebooks, and other linked files.

A page links to the rest of the repository as `../examples/encoder.py`, which works where the repository is browsed.
On the site, that link leads to a page that shows the file.
"""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
OUTSIDE_LINK = re.compile(r"(?<=\]\()\.\./([^)#]+)")


def on_files(files, config):
    linked = {path for file in files.documentation_pages() for path in OUTSIDE_LINK.findall(file.content_string)}
    linked |= {f"notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")}
    pages = {page_of(path): shown(ROOT / path) for path in linked if (ROOT / path).exists()}
    for package in re.findall(r"reference/([\w.]+)\.md", str(config.nav)):
        pages[f"reference/{package}.md"] = f"# {package}\n\n::: {package}\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    return markdown if page.file.generated_by else OUTSIDE_LINK.sub(lambda link: page_of(link[1]), markdown)


def page_of(path: str) -> str:
    return path.replace(".ipynb", ".md") if path.endswith(".ipynb") else f"repository/{path.strip('./')}.md"


def shown(path: Path) -> str:
    """Markdown for a notebook with its stored outputs, for the names in a folder, or for a file of text."""
    if path.suffix == ".ipynb":
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        return "\n\n".join(part for cell in cells for part in cell_parts(cell))
    if path.is_dir():
        text = "\n".join(sorted(child.name for child in path.glob("[!_.]*")))
    else:
        text = path.read_text(encoding="utf-8")
    return f"# {path.relative_to(ROOT)}\n\n{fenced(text, 'python' if path.suffix == '.py' else 'text')}"


def cell_parts(cell: dict):
    source = "".join(cell["source"])
    yield fenced(source, "python") if cell["cell_type"] == "code" else source
    for output in cell.get("outputs", ()):
        if "text" in output:
            yield fenced("".join(output["text"]), "text")
        elif image := output.get("data", {}).get("image/png"):
            yield f"![The figure that this code draws](data:image/png;base64,{''.join(image).strip()})"


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"
