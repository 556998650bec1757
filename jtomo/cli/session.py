"""What every command does round its own work: set JAX up, guard the inputs, write the results and exit."""

import dataclasses
import json
import os
import shutil
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from jtomo.base import signals, storage
from jtomo.base.errors import InputError
from jtomo.base.files import staged
from jtomo.base.result import Result
from jtomo.base.routes import Routes
from jtomo.cli.options import Assigning, Files, OnLinks, OnNetwork, OnPairs, OnRoutes, Running
from jtomo.cli.printing import print_result
from jtomo.cli.reporter import Reporter
from jtomo.io import exports
from jtomo.io.demand import read_demand
from jtomo.io.formats.detect import read_network
from jtomo.io.reading import Reading, split_part
from jtomo.io.routes import read_routes
from jtomo.network.graph import Network
from jtomo.network.matching import mismatches
from jtomo.report.validation import period_minutes

if TYPE_CHECKING:
    from jtomo.chains import Sampling

# An input with one of these names is refused before the work begins. Any other clash is caught before writing.
_MAIN_TABLES = "route_means od_means route_flows od_flows link_flows forecast link_times route_times parameters"
_HELPERS = "routes", "check"
_EARLIER = "before_interruption"


def _announce_stop() -> None:
    with suppress(OSError):
        os.write(2, b"Stopping as soon as there are results to write. Ctrl-C now quits without them.\n")


class Session:
    """One run of a command that reads `inputs`, and writes `outputs` beside the usual results."""

    def __init__(self, options: Files, inputs: Iterable[Path | None], outputs: Iterable[str] = ()) -> None:
        self.options = options
        self._began = time.perf_counter()
        self._writes = True
        self.prior: Path | None = None
        self._interrupted = False
        network = options.network if isinstance(options, OnNetwork) else None
        given = [split_part(path)[0] for path in (*inputs, network) if path is not None]
        self._inputs = [file for path in given for file in (path.iterdir() if path.is_dir() else [path])]
        self._protect([*outputs, *(f"{name}.csv" for name in _MAIN_TABLES.split() if isinstance(options, Running))])
        nearest = next(folder for folder in (options.out, *options.out.absolute().parents) if folder.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"{options.out}: not a folder that you can write to. Choose another with --out.")
        self._reporter = Reporter() if isinstance(options, Running | Assigning) else None
        self.reading = Reading(**{f.name: getattr(options, f.name) for f in dataclasses.fields(Reading) if f.init})
        self.network = None if network is None else read_network(network, reading=self.reading)
        if isinstance(options, OnLinks | Assigning) and options.geojson:
            if self.network is None:
                raise InputError("--geojson needs the links' coordinates. Give --network.")
            exports.geographic_shapes(self.network)

    @property
    def roads(self) -> Network:
        """The network of a command that requires one."""
        assert self.network is not None
        return self.network

    def start_jax(self) -> None:
        from jtomo.cli import runtime

        runtime.use_compilation_cache()

    def sampling(self, options: Running, samples_flows: bool = True, factorises: bool = True) -> "Sampling":
        """Start JAX, and give the settings for an estimator. From here on, a signal lets the run leave results."""
        signals.respond_with(_announce_stop)
        from jtomo.chains import Sampling, devices
        from jtomo.cli import runtime

        if isinstance(options, OnRoutes) and options.sumo_draw is not None and not samples_flows:
            raise InputError("--sumo-draw needs posterior draws, which this method does not make. Use a sampler.")
        runtime.use_all_cores(factorises)
        self.start_jax()
        if options.distributed or (options.coordinator, options.processes, options.process_id) != (None,) * 3:
            runtime.join_cluster(options.coordinator, options.processes, options.process_id)
        self._writes = devices.is_writer()
        if self._reporter is not None and not self._writes:
            self._reporter.close()
        return Sampling(
            chains=options.chains,
            draws=options.draws,
            max_seconds=options.max_seconds,
            checkpoint=options.out / "checkpoint.npz",
            resume=options.resume,
            progress=not options.quiet,
        )

    def finish(self, result: Result, routes: Routes | None = None) -> None:
        signals.respond_with(None, insistent=False)
        if isinstance(self.options, Running) and not result.converged:
            from jtomo.chains import devices

            self._interrupted = bool(devices.largest(signals.interrupted())[0])
        if self._writes:
            self._write(result, routes)
            if not self.options.quiet:
                print_result(result, self.options.out)
            for warning in result.warnings:
                print(f"warning: {warning}", file=sys.stderr)
        raise typer.Exit(0 if result.converged else 3)

    def _write(self, result: Result, routes: Routes | None) -> None:
        options = self.options
        seconds = result.summary["seconds"]
        job = result.summary["job"]
        reading = time.perf_counter() - self._began - seconds["total"]
        seconds.update(setup=round(seconds["setup"] + reading, 6), total=round(seconds["total"] + reading, 6))
        if isinstance(options, OnRoutes):
            result.summary["options"]["period_minutes"] = options.period_minutes
            if options.period_minutes is not None:
                result.summary["period_minutes"] = options.period_minutes
        earlier = storage.job_in(options.out)
        holds_an_estimate = earlier not in (None, *_HELPERS)
        reports = self._reporter is not None
        if reports and holds_an_estimate and earlier not in (job, "assign"):
            result.warnings.append(
                f"{options.out} held a result of `jtomo {earlier}`. Its files of the same names were replaced, and its "
                "others are no part of this result. Give each job its own --out."
            )
        if self._interrupted:
            result.warnings.append("A signal interrupted the run, so these results are unfinished.")
            if holds_an_estimate:
                self._keep_finished_result(result)
        if self.network is not None and routes is not None:
            result.warnings.extend(mismatches(self.network, routes))
        with storage.replacing(options.out, keep=self._inputs), staged(options.out) as scratch:
            self._keep_foreign_files(result, scratch)
            if earlier in (*_HELPERS, "assign") and earlier != job:
                # It still accounts for that command's tables.
                shutil.copyfile(options.out / "summary.json", scratch / f"{earlier}_summary.json")
            if self._reporter is not None:
                self._export(result, routes, scratch)
                self._reporter.begin(result, self.network)
            storage.write(scratch, result.tables, result.summary, result.draws)
            if self._reporter is not None:
                self._reporter.write(result, self.network, scratch / "report.html")
            if not reports and holds_an_estimate:
                # The folder's summary belongs to an estimator's result, which must stay whole.
                (scratch / "summary.json").rename(scratch / f"{job}_summary.json")
            self._protect(path.name for path in scratch.iterdir())

    def _keep_finished_result(self, result: Result) -> None:
        """Copy aside a converged result that an interrupted one is about to replace."""
        out = self.options.out
        if not json.loads((out / "summary.json").read_text(encoding="utf-8")).get("converged"):
            return
        folders = (out / f"{_EARLIER}_{number}" for number in count(1))
        folder = next(folder for folder in folders if not folder.exists())
        with staged(folder) as scratch:
            files = [path.name for path in out.iterdir() if path.is_file()]
            others = set(storage.foreign(out, files)) - {"summary.json", "draws.nc", "report.html"}
            for name in set(files) - others:
                shutil.copyfile(out / name, scratch / name)
        result.warnings.append(f"The converged result that {out} held was kept in {folder}.")

    def _keep_foreign_files(self, result: Result, scratch: Path) -> None:
        """Copy aside the user's own files that have the names of this result's tables."""
        out = self.options.out
        for name in storage.foreign(out, (f"{table}.csv" for table in result.tables)):
            copies = (f"{name}.{number}.bak" for number in count(1))
            copy = next(copy for copy in copies if not (out / copy).exists())
            shutil.copyfile(out / name, scratch / copy)
            result.warnings.append(f"{out / name} was no part of an earlier result, so it was kept as {copy}.")

    def _export(self, result: Result, routes: Routes | None, folder: Path) -> None:
        options = self.options
        if isinstance(options, OnPairs) and options.omx:
            prior = None
            with suppress(InputError):  # A prior by route has no zones.
                prior = None if self.prior is None else read_demand(self.prior, reading=self.reading)
            known = prior is not None and prior["origin"].isin(result.tables.get("od_means", prior)["origin"]).any()
            exports.write_omx(result, folder / "matrix.omx", prior=prior if known else None)
        if isinstance(options, OnLinks | Assigning) and options.geojson and self.network is not None:
            exports.write_geojson(result, self.network, folder / "links.geojson")
        if isinstance(options, OnRoutes) and options.sumo_draw is not None:
            routes = routes or read_routes(result["routes"], Reading())
            path = folder / f"draw_{options.sumo_draw}.rou.xml"
            seconds = 60 * (period_minutes(result) or 60)
            try:
                exports.write_sumo_routes(result, routes, path, draw=options.sumo_draw, period_seconds=seconds)
            except InputError as error:
                # How many draws there are is known only now, and is no reason to lose them.
                result.warnings.append(f"No SUMO route file was written. {error}")

    def _protect(self, names: Iterable[str]) -> None:
        for output in (self.options.out / name for name in names):
            if output.exists() and any(path.exists() and output.samefile(path) for path in self._inputs):
                raise InputError(
                    f"{output}: this input would be overwritten by a result. Choose another folder with --out."
                )
