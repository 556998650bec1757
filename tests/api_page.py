"""Writes docs/api.md, after its marker, from the docstrings: `python -m tests.api_page`."""

import importlib
import inspect
import re
from pathlib import Path

from tests.test_public_api import METHODS, NOT_CONSTRUCTED, PACKAGES, resolve

PAGE = Path(__file__).parent.parent / "docs/api.md"
MARKER = "`python -m tests.api_page`. -->\n"


def documented():
    """Each public name that is no package, with its methods after it."""
    for package in PACKAGES:
        for name in sorted(importlib.import_module(package).__all__, key=str.lower):
            if not inspect.ismodule(resolve(full := f"{package}.{name}")):
                yield from (full, *(f"{full}.{method}" for method in METHODS.get(full, "").split()))


def parameters(name):
    if name.endswith(NOT_CONSTRUCTED):
        return None
    return [parameter for parameter in inspect.signature(resolve(name)).parameters.values() if parameter.name != "self"]


def markdown(docstring):
    """Google's sections as lists. Other indented lines are formulas, which Markdown shows as they are."""
    blocks = []
    for block in docstring.split("\n\n"):
        title, _, body = block.partition("\n")
        if title in ("Args:", "Attributes:"):
            items = re.findall(r"(?ms)^    ([\w*, ]+): (.*?)(?=^    [\w*, ]+: |\Z)", body)
            block = "\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in items)
        elif title in ("Returns:", "Raises:"):
            block = f"**{title}** {' '.join(body.split())}"
        blocks.append(block)
    return "\n\n".join(blocks)


def entry(name):
    short, taken = name.removeprefix("jtomo."), parameters(name)
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in taken or ()])
    call = "" if taken is None else f"`{name.removesuffix('.__call__').rpartition('.')[2]}{bare}`\n\n"
    return f"### `{short}`\n\n{call}{markdown(inspect.getdoc(resolve(name)) or '')}\n"


def page():
    parts = [PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER]
    names = list(documented())
    for package in PACKAGES:
        own = [name for name in names if max((p for p in PACKAGES if name.startswith(f"{p}.")), key=len) == package]
        parts += [f"## `{package}`\n\n{inspect.getdoc(importlib.import_module(package))}\n", *map(entry, own)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
