"""Where the time of a job went."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

MICROSECONDS_A_DAY = 86_400_000_000


class Clock:
    """Seconds by phase. Whatever no phase claims counts as `setup`. Callers block on their arrays inside a phase."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._phases = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self._current: str | None = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge a block to `compile`, `warmup` or `sampling`, and not to a phase that encloses it."""
        outer, self._current, began = self._current, name, self.elapsed
        try:
            yield
        finally:
            spent, self._current = self.elapsed - began, outer
            self._phases[name] += spent
            if outer is not None:
                self._phases[outer] -= spent

    def seconds(self) -> dict[str, float]:
        total = self.elapsed
        seconds = {"setup": total - sum(self._phases.values()), **self._phases, "total": total}
        return {name: round(value, 6) for name, value in seconds.items()}
