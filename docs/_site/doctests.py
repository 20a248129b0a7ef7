"""A Griffe extension that shows a docstring's bare doctests as code. Markdown would take `>>>` for a quotation."""

import re
import textwrap

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class Doctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(as_example, obj.docstring.value)


def as_example(doctest: re.Match[str]) -> str:
    return "Example:\n" + textwrap.indent(f"```pycon\n{doctest[0]}\n```", "    ")
