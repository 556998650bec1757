"""Packages whose public names load on first use, so that a run imports only what it needs."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def load_on_use(package: str, homes: Mapping[str, str]) -> None:
    """Give a package each name in `homes`, from the module that it maps to. Its submodules load on use too."""

    class LazyPackage(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name in homes:
                setattr(self, name, value := getattr(import_module(f"{package}.{homes[name]}"), name))
                return value
            if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
                return import_module(f"{package}.{name}")
            raise AttributeError(f"module {package!r} has no attribute {name!r}")

        def __setattr__(self, name: str, value: Any) -> None:
            # Python binds a submodule to its package as it loads, which would hide a function of the same name.
            if not (name in homes and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *homes})

    sys.modules[package].__class__ = LazyPackage
