"""The `jtomo` command. Nothing heavy is imported until a command runs, so that help comes at once."""

import atexit
import gc
import io
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from jtomo.base.errors import InputError, options_spelled
from jtomo.base.signals import deferred_interrupt
from jtomo.cli.assign import assign
from jtomo.cli.check import check
from jtomo.cli.demo import demo
from jtomo.cli.dynamic import dynamic
from jtomo.cli.flows import flows
from jtomo.cli.matrix import matrix
from jtomo.cli.options import as_flag
from jtomo.cli.routes import routes
from jtomo.cli.times import times

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Network tomography for transport: flows, trip matrices and travel times, with honest uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (flows, matrix, dynamic, times, assign, routes, check, demo):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jtomo {version('jtomo')}")
        raise typer.Exit


@app.callback()
def _before(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _stop_at_once() -> None:
    """Until a `Session` has something to save. An exception could be swallowed, or garbled, by an import under way."""
    os.write(2, b"Stopped before there were results. Earlier ones are unchanged.\n")
    os._exit(3)


def main() -> None:
    """Exit with 0 when done, 2 on bad input, and 3 when stopped early or with results that have not converged."""
    # Importing and tracing make millions of objects that live on. Searching them for garbage costs a short run a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows is in a code page, which may lack the letters of an id.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with options_spelled(as_flag), deferred_interrupt(_stop_at_once):
            app(prog_name="jtomo")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("error: ran out of memory. Ask for fewer chains or draws, or use a smaller problem.", file=sys.stderr)
        sys.exit(2)
