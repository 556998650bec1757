"""Network tomography for transport: what is hard to observe, inferred from what is cheap to observe."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jtomo.base import plotting as _plotting
from jtomo.base import resources as _resources

if TYPE_CHECKING:
    from jtomo import assignment, dynamic, flows, kalman, lattice, matrix, network, report, times
    from jtomo.base.errors import InputError
    from jtomo.base.result import Result
    from jtomo.base.routes import Routes
    from jtomo.chains import Sampling
    from jtomo.io.demand import read_demand
    from jtomo.io.dynamic import read_dynamic
    from jtomo.io.exports import write_geojson, write_omx, write_sumo_routes
    from jtomo.io.flows import read_flows
    from jtomo.io.formats.detect import read_network
    from jtomo.io.matrix import read_matrix
    from jtomo.io.reading import Reading
    from jtomo.io.scheme import read_scheme
    from jtomo.io.times import read_times

__all__ = [
    "InputError",
    "Reading",
    "Result",
    "Routes",
    "Sampling",
    "assignment",
    "dynamic",
    "flows",
    "kalman",
    "lattice",
    "matrix",
    "network",
    "read_demand",
    "read_dynamic",
    "read_flows",
    "read_matrix",
    "read_network",
    "read_scheme",
    "read_times",
    "report",
    "times",
    "write_geojson",
    "write_omx",
    "write_sumo_routes",
]

# Names load on first use, so that `jtomo --help` does not wait for JAX. Any other public name is a subpackage.
_HOMES = {
    "InputError": "base.errors",
    "Result": "base.result",
    "Routes": "base.routes",
    "Sampling": "chains",
    "Reading": "io.reading",
    "read_demand": "io.demand",
    "read_network": "io.formats.detect",
    "write_geojson": "io.exports",
    "write_omx": "io.exports",
    "write_sumo_routes": "io.exports",
    "read_dynamic": "io.dynamic",
    "read_flows": "io.flows",
    "read_matrix": "io.matrix",
    "read_scheme": "io.scheme",
    "read_times": "io.times",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jtomo.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jtomo.{name}")
    raise AttributeError(f"module 'jtomo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


def _plot(*arguments: Any) -> Any:
    from jtomo.report.figures import plot

    return plot(*arguments)


_plotting.draw_with(_plot)
_resources.keep_spare_xla_threads()
