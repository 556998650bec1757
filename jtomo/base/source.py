"""Where a problem's values were read, so that a model can refuse them by file and row."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jtomo.base.errors import InputError, listing


@dataclass(frozen=True)
class Source:
    """A file's name, and the row of each value by the key that its problem uses for it."""

    name: str
    rows: Mapping[Any, int] = field(default_factory=dict)

    def error(self, keys: Iterable[Hashable], message: str) -> InputError:
        return error_at(self.name, sorted({self.rows[key] for key in keys if key in self.rows}), message)


def error_at(name: str, rows: list[int], message: str) -> InputError:
    place = f", row{'s' * (len(rows) > 1)} {listing(rows)}" if rows else ""
    return InputError(f"{name}{place}: {message}")
