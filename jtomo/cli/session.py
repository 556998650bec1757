"""What every command does round its own work: set JAX up, guard the inputs, write the results and exit."""

import dataclasses
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from jtomo.base import storage
from jtomo.base.errors import InputError
from jtomo.base.files import staged
from jtomo.base.result import Result
from jtomo.cli.options import Files, Running
from jtomo.cli.printing import print_result
from jtomo.io.reading import Reading

if TYPE_CHECKING:
    from jtomo.chains import Sampling

Export = Callable[[Result, Path], None]


class Session:
    """One run of a command that reads `inputs` and will write files with the names `outputs`."""

    def __init__(self, options: Files, inputs: Iterable[Path | None], outputs: Iterable[str]) -> None:
        self.options, self._began = options, time.perf_counter()
        self._inputs = [
            path for given in inputs if given for path in (given, *(given.glob("*") if given.is_dir() else ()))
        ]
        self.reading = Reading(**{f.name: getattr(options, f.name) for f in dataclasses.fields(Reading) if f.init})
        self._protect([*outputs, "summary.json", "report.html", "draws.nc"])
        nearest = next(folder for folder in (options.out, *options.out.absolute().parents) if folder.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"{options.out}: not a folder that you can write to. Choose another with --out.")
        self._writes = True

    def sampling(self, options: Running) -> "Sampling":
        """Start JAX, and give the settings for an estimator."""
        from jtomo.chains import Sampling, devices
        from jtomo.cli import runtime

        runtime.use_all_cores()
        runtime.use_compilation_cache()
        if options.distributed or (options.coordinator, options.processes, options.process_id) != (None,) * 3:
            runtime.join_cluster(options.coordinator, options.processes, options.process_id)
        self._writes = devices.is_writer()
        return Sampling(
            chains=options.chains,
            draws=options.draws,
            max_seconds=options.max_seconds,
            checkpoint=options.out / "checkpoint.npz",
            resume=options.resume,
            progress=not options.quiet,
        )

    def finish(self, result: Result, *exports: Export) -> None:
        if self._writes:
            self._write(result, exports)
            if not self.options.quiet:
                print_result(result, self.options.out)
            for warning in result.warnings:
                print(f"warning: {warning}", file=sys.stderr)
        raise typer.Exit(0 if result.converged else 3)

    def _write(self, result: Result, exports: Iterable[Export]) -> None:
        out, seconds = self.options.out, result.summary["seconds"]
        reading = time.perf_counter() - self._began - seconds["total"]
        seconds.update(setup=round(seconds["setup"] + reading, 6), total=round(seconds["total"] + reading, 6))
        with storage.replacing(out, keep=self._inputs), staged(out) as scratch:
            storage.write(scratch, result.tables, result.summary, result.draws)
            for export in exports:
                export(result, scratch)
            self._protect(path.name for path in scratch.iterdir())

    def _protect(self, names: Iterable[str]) -> None:
        for output in (self.options.out / name for name in names):
            if output.exists() and any(path.exists() and output.samefile(path) for path in self._inputs):
                raise InputError(
                    f"{output}: this input would be overwritten by a result. Choose another folder with --out."
                )
