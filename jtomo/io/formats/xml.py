"""XML, read as a stream, with entities refused and the row of every element known."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax import ContentHandler, SAXParseException

import numpy as np
from defusedxml import DefusedXmlException, sax

from jtomo.base.errors import InputError
from jtomo.io.reading import Reading
from jtomo.io.tables.text import decode, read_bytes

_MOST_DEPTH = 32
_CONTAINERS = ("routes", "trips", "flows", "vTypes", "additional", "add", "data", "meandata", "tazs", "detectors")


class Element(NamedTuple):
    path: Path
    row: int
    tag: str
    attributes: dict[str, str]
    children: list["Element"]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, row {self.row}: {message}")

    def text(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"<{self.tag}> has no `{name}`. Add it.")
        return self.attributes[name]

    def number(self, name: str, default: float | None = None) -> float:
        """A number from 0 up, or a time such as 7:30:00 in seconds."""
        if name not in self.attributes and default is not None:
            return default
        parts = self.text(name).split(":")[::-1]
        try:
            value = sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
        except ValueError:
            value = np.nan
        if not 0 <= value < np.inf:
            raise self.error(f"`{name}` is {self.attributes[name][:40]!r}. Give a number from 0 up.")
        return value


def read_elements(text: str, path: Path, visit: Callable[[Element], Any], reading: Reading) -> str:
    """Call `visit` on each child of the root, whole, and give the root's tag. An <include> stands for its file."""
    seen = {path.resolve()}

    def include(element: Element, deliver: Callable[[Element], Any], depth: int) -> None:
        file = element.path.parent / element.text("href")
        if not file.resolve().is_relative_to(element.path.parent.resolve()):
            raise element.error("<include> may name only a file beside or under this one. Move the file there.")
        if file.resolve() in seen or depth > _MOST_DEPTH:
            raise element.error(f"<include> reads {file.name} again, or is nested too deep. Include each file once.")
        if not file.is_file():
            raise element.error(f"<include> names {file}, which is no file. Check the path.")
        seen.add(file.resolve())
        children: list[Element] = []
        content = decode(read_bytes(file), file, reading)
        root = _parse(content, file, children.append, lambda inner, to: include(inner, to, depth + 1))
        for child in children if root.tag in _CONTAINERS else [root._replace(children=children)]:
            deliver(child)

    return _parse(text, path, visit, lambda element, deliver: include(element, deliver, 1)).tag


def _parse(text: str, path: Path, visit: Callable[[Element], Any], include: Callable[[Element, Any], None]) -> Element:
    stack: list[Element] = []
    roots = []

    class Handler(ContentHandler):
        def setDocumentLocator(self, locator: Any) -> None:
            self.locator = locator

        def startElement(self, name: str, attrs: Any) -> None:
            stack.append(Element(path, self.locator.getLineNumber(), name, dict(attrs), []))
            if len(stack) > _MOST_DEPTH:
                raise stack[-1].error(f"elements are nested more than {_MOST_DEPTH} deep. Give a file that SUMO wrote.")

        def endElement(self, name: str) -> None:
            element = stack.pop()
            deliver = stack[-1].children.append if len(stack) > 1 else visit if stack else roots.append
            if name == "include" and stack:
                include(element, deliver)
            else:
                deliver(element)

    try:
        sax.parse(io.StringIO(text.lstrip()), Handler())
    except DefusedXmlException as error:
        raise InputError(f"{path}: XML entities and external references are not read. Remove the DOCTYPE.") from error
    except SAXParseException as error:
        raise InputError(f"{path}, row {error.getLineNumber()}: broken XML ({error.getMessage()}). Mend it.") from error
    return roots[0]
