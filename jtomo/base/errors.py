"""The error for input that the user can mend, and the wording helpers for its messages."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the remedy."""


def _as_argument(name: str, value: object) -> str:
    return f"`{name}`" if value is None else f"`{name}={value!r}`"


_SPELLING: ContextVar[Callable[[str, object], str]] = ContextVar("spelling", default=_as_argument)


def option(name: str, value: object = None) -> str:
    """An option, perhaps with a value, as the caller would type it: a Python argument unless the command says otherwise."""
    return _SPELLING.get()(name, value)


@contextmanager
def options_spelled(spelling: Callable[[str, object], str]) -> Iterator[None]:
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(number: float, noun: str) -> str:
    figure = f"{number:,}" if isinstance(number, Integral) else f"{number:,.7g}" if number < 1e6 else f"{number:,.0f}"
    return f"{figure} {noun}{'' if figure == '1' else 's'}"


def id_list(ids: str | Iterable[object]) -> list[str]:
    """Ids as text. One text is one id, and not its letters."""
    return [ids] if isinstance(ids, str) else [str(name) for name in ids]


def check_type(name: str, value: object, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}, not a {kind.__name__}. {remedy}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")


def check_whole(name: str, value: object, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} is {value}. Give a whole number from {least:,} to {most:,}.")


def warning_if(condition: object, warning: str) -> list[str]:
    return [warning] if condition else []
