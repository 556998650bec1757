"""The report, made in a second process that loads Matplotlib while the command loads JAX and samples."""

import atexit
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

from jtomo.base import resources
from jtomo.base.result import Result
from jtomo.cli.forks import Fork, return_free_memory
from jtomo.network.graph import Network
from jtomo.report.contents import traced_draws

_MOST_DRAWERS = 4
# A run with larger tables would gain little, and pay for a copy of them.
_MOST_BYTES_SENT = 2**25


class Reporter:
    """Writes one report. Where there is no second process, or it fails, the same page is made in this one."""

    def __init__(self) -> None:
        self._helper: Fork | None = None
        can_fork = sys.platform == "linux" and "jax" not in sys.modules and threading.active_count() == 1
        if can_fork and resources.cores() > 1:
            with suppress(OSError):
                self._helper = Fork(_serve)
                atexit.register(self.close)

    def begin(self, result: Result, network: Network | None) -> None:
        """Start on the page. The result must not change from here on."""
        if self._helper is None:
            return
        if sum(table.memory_usage().sum() for table in result.tables.values()) > _MOST_BYTES_SENT:
            return self.close()
        shown = replace(result, draws=traced_draws(result))
        # Drawing in this process would reuse what compiling has freed. The other one cannot.
        return_free_memory()
        try:
            self._helper.connection.send((shown, network))
        except OSError:
            self.close()

    def write(self, result: Result, network: Network | None, path: Path) -> None:
        page = None
        if self._helper is not None:
            with suppress(EOFError, OSError):
                page = self._helper.connection.recv()
        self.close()
        if page is None:
            from jtomo.report.page import render

            page = render(result, network)
        path.write_text(page, encoding="utf-8")

    def close(self) -> None:
        if self._helper is not None:
            self._helper.end()
            self._helper = None


def _serve(command: Connection) -> None:
    from jtomo.report import page

    page.warm_up()
    return_free_memory()
    result, network = command.recv()
    command.send(page.render(result, network, _on_every_core))


def _on_every_core(draw: Callable[[str], str | None], names: Sequence[str]) -> list[str | None]:
    """`map`, in processes that each take the next figure from a queue when they are free."""
    queue, entry = os.pipe()
    os.write(entry, bytes(range(len(names))))
    os.close(entry)

    def take_turns() -> dict[int, str | None]:
        return {place: draw(names[place]) for (place,) in iter(lambda: os.read(queue, 1), b"")}

    drawers = min(resources.cores(), _MOST_DRAWERS)
    others = [Fork(lambda parent: parent.send(take_turns())) for _ in range(drawers - 1)]
    try:
        images = take_turns()
        for other in others:
            images |= other.connection.recv()
    finally:
        for other in others:
            other.end()
    return [images[place] for place in range(len(names))]
