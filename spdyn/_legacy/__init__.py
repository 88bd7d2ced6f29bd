"""Lets ``pickle.load`` read what releases 0.1 and 0.2 pickled. Nothing else in spdyn knows of this package.

Such a pickle names modules that are gone, and we supply them. Every old fit and model names one (for its formula)
before any object that has changed is filled in, so that is when ``upgrades`` is brought in. A program that reads
no old pickle never imports it.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

from .moved import MOVED


def _located(place: str) -> object:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"spdyn.{module}"), name)


def _names_in(module: str) -> dict[str, str]:
    """The names that have left ``module``, and where to."""
    start = f"{module.removeprefix('spdyn.')}:"
    return {old.removeprefix(start): new for old, new in MOVED.items() if old.startswith(start)}


class _FormerModules:
    """Finds a module that is gone. To one that still exists, it adds the names that have left it."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("spdyn."):
            return None
        is_package = any(f"spdyn.{old}".startswith(f"{name}.") for old in MOVED)
        if not (is_package or _names_in(name)):
            return None
        finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
        specs = (finder.find_spec(name, path) for finder in finders if not isinstance(finder, _FormerModules))
        found = next(filter(None, specs), None)
        spec = found or ModuleSpec(name, None, is_package=is_package)
        spec.loader = _Loader(found and found.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, real: object) -> None:
        self._real = real

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._real is not None:
            module.__loader__ = module.__spec__.loader = self._real  # type: ignore[assignment, union-attr]
            self._real.exec_module(module)  # type: ignore[attr-defined]

        def former(name: str) -> object:
            moved = _names_in(module.__name__)
            if name not in moved:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            importlib.import_module(".upgrades", __name__)
            return _located(moved[name])

        vars(module)["__getattr__"] = former


def install() -> None:
    sys.meta_path.insert(0, _FormerModules())
