"""Network tomography for transport: what is hard to observe, inferred from what is cheap to observe."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jtomo import flows
    from jtomo.base.errors import InputError
    from jtomo.base.result import Result
    from jtomo.base.routes import Routes
    from jtomo.chains import Sampling
    from jtomo.io.flows import read_flows

__all__ = [
    "InputError",
    "Result",
    "Routes",
    "Sampling",
    "flows",
    "read_flows",
]

# Names load on first use, so that `jtomo --help` does not wait for JAX. Any other public name is a subpackage.
_HOMES = {
    "InputError": "base.errors",
    "Result": "base.result",
    "Routes": "base.routes",
    "Sampling": "chains",
    "read_flows": "io.flows",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jtomo.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jtomo.{name}")
    raise AttributeError(f"module 'jtomo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
