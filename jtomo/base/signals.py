"""Ctrl-C and SIGTERM as a request to stop, which a run answers where it can still leave results."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Listener:
    respond: Callable[[], None] | None
    requested: threading.Event = field(default_factory=threading.Event)
    insistent: bool = True

    def __call__(self, number: int, _: Any) -> None:
        if not self.requested.is_set():
            self.requested.set()
            if self.respond is not None:
                self.respond()
        # A scheduler may send SIGTERM to a task twice, so only a person's second signal is an order.
        elif number == signal.SIGINT and self.insistent:
            raise KeyboardInterrupt


_listener: _Listener | None = None


@contextmanager
def deferred_interrupt(respond: Callable[[], None] | None = None) -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C or SIGTERM sets, calling `respond`. A second Ctrl-C raises `KeyboardInterrupt`.

    An inner block shares the outer one's event, so it also sees a signal that came before it began.
    """
    global _listener
    if threading.current_thread() is not threading.main_thread():
        yield threading.Event()
    elif _listener is not None:
        yield _listener.requested
    else:
        _listener = _Listener(respond)
        before = {number: signal.signal(number, _listener) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield _listener.requested
        finally:
            _listener = None
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def respond_with(respond: Callable[[], None] | None, *, insistent: bool = True) -> None:
    """Change what the first signal calls in the enclosing block, and whether a second Ctrl-C ends it."""
    if _listener is not None:
        _listener.respond, _listener.insistent = respond, insistent


def interrupted() -> bool:
    """Whether this process has been asked to stop."""
    return _listener is not None and _listener.requested.is_set()
