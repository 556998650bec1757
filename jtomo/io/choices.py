"""The user's `NAME=HEADER` and `HEADER=VALUE`, and whether each has met a table."""

from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeAlias

from jtomo.base.errors import InputError, option

Choices: TypeAlias = str | Iterable[str] | Mapping[str, Any]

_TABLES = "counts routes prior demand totals costs survey lengths lags scheme trips reads links nodes"
_SHAPES = {"column": "NAME=HEADER", "where": "HEADER=VALUE"}


class Choice(str):
    """`[table.]key=value`, for the option `kind`. Copies of a `Reading` share it, so it knows of every table read."""

    kind: str
    table: str | None
    key: str
    value: str
    _met: set[str]
    _warnings: list[tuple[list[str], str]]

    @classmethod
    def parse(cls, kind: str, text: str) -> Self:
        choice = cls(text)
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and (value or kind == "where")):
            raise InputError(f"{option(kind, text)} cannot be read. Write it as {option(kind, _SHAPES[kind])}.")
        table, _, rest = key.partition(".")
        choice.table, choice.key = (table.lower(), rest) if rest and table.lower() in _TABLES.split() else (None, key)
        choice.kind, choice.value, choice._met, choice._warnings = kind, value, set(), []
        return choice

    @property
    def typed(self) -> str:
        return option(self.kind, str(self))

    @property
    def used(self) -> bool:
        return bool(self._met)

    @property
    def unheard_of(self) -> bool:
        """Whether it has neither been used nor been warned about."""
        return not self._met and not self._warnings

    @property
    def warning(self) -> str:
        return f"{self.typed} matches no table that was read, so it changed nothing. Check its spelling."

    def is_for(self, role: str) -> bool:
        # A prior without routes is read as a demand.
        return self.table in (None, role) or (self.table, role) == ("prior", "demand")

    def record(self, role: str, matched: bool) -> None:
        """A match takes back the warnings that earlier tables left."""
        if not matched:
            self._met.discard(role)
            return
        self._met.add(role)
        for notes, warning in self._warnings:
            notes[:] = [note for note in notes if note != warning]
        self._warnings.clear()

    def warn_if_unused(self, notes: list[str]) -> None:
        if not self._met and self.warning not in notes:
            notes.append(self.warning)
            self._warnings.append((notes, self.warning))


def parse_choices(kind: str, given: Choices | None) -> tuple[Choice, ...]:
    if isinstance(given, Mapping):
        lists = {key: value if isinstance(value, list | tuple) else [value] for key, value in given.items()}
        given = [f"{key}={value}" for key, values in lists.items() for value in values]
    texts = [given] if isinstance(given, str) else given or ()
    return tuple(text if isinstance(text, Choice) else Choice.parse(kind, str(text)) for text in texts)
