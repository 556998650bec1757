"""The error for input that the user can mend, and the wording helpers for its messages."""

from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the remedy."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1. For 95% intervals give 0.95.")
