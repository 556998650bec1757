"""Forked processes that leave signals to their parent, and never outlive it. For Linux, before JAX has started."""

import ctypes
import gc
import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

_PR_SET_PDEATHSIG = 1


class Fork:
    """Runs `work(connection)` in a copy of this process. If that fails, reading `connection` raises `EOFError`."""

    def __init__(self, work: Callable[[Connection], None]) -> None:
        self.connection, theirs = Pipe()
        parent = os.getpid()
        # A search for garbage, in either process, would write to every shared page, and so copy it.
        gc.freeze()
        # The copy keeps these blocked, so that Ctrl-C at a terminal is answered once, by the command.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            # The only other threads are the idle ones of BLAS and of Arrow's allocator, which both prepare for a fork.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self.pid: int | None = os.fork()
            if self.pid == 0:
                try:
                    self.connection.close()
                    _detach(parent)
                    work(theirs)
                finally:
                    os._exit(0)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
            theirs.close()

    def end(self) -> None:
        if self.pid is not None:
            pid, self.pid = self.pid, None
            self.connection.close()
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _detach(parent: int) -> None:
    """Die with the parent, however it ends, and keep off its terminal."""
    if ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)) or os.getppid() != parent:
        raise ChildProcessError
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):
        os.dup2(nowhere, stream)


def return_free_memory() -> None:
    """Give the system back what the C library has kept for later use, where that library is glibc."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
