"""Applies the tables of `names.py` to each module as it is imported, so that imports can stay lazy.

Pickle writes an object's `__module__` and `__qualname__`, and reads them back with an import. So a module's
public objects are labelled as the package's own, and a path of 0.2.0 still imports after its file has gone.
"""

import ast
import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, ForwardRef

from noma_opt.pickling.names import PATHS_IN_0_2_0, UNEXPORTED

PACKAGE = "noma_opt"


def _exported() -> dict[str, str]:
    stub = ast.parse((Path(__file__).parents[1] / "__init__.pyi").read_bytes())
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    return {alias.name: f"{node.module}.{alias.name}" for node in imports for alias in node.names}


def _split(path: str) -> tuple[str, str]:
    """The module's full name, and the name within it."""
    module, _, name = f"{PACKAGE}.{path}".rpartition(".")
    return module, name


HOMES = _exported() | UNEXPORTED
"""The path of every object that pickles as `noma_opt.<key>`."""
_HOME_MODULES = {_split(path)[0] for path in HOMES.values()}
_OLD_MODULES = {_split(path)[0] for path in PATHS_IN_0_2_0}
_OLD_PACKAGES = {name[:end] for name in _OLD_MODULES for end in range(len(name)) if name[end] == "."}


def find(name_or_path: str) -> Any:
    """The object that has this name in pickles, or that lives at this path today."""
    module, name = _split(HOMES.get(name_or_path, name_or_path))
    contents = vars(importlib.import_module(module))
    if name not in contents:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return contents[name]


def _find_moved(module: str, name: str) -> Any:
    path = f"{module}.{name}".removeprefix(f"{PACKAGE}.")
    if path not in PATHS_IN_0_2_0:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return find(PATHS_IN_0_2_0[path])


def _label(thing: Any, public_name: str) -> None:
    if isinstance(thing, type):
        # `typing.get_type_hints` would look for the names in these annotations in the new `__module__`.
        annotations = thing.__annotations__
        for field, annotation in annotations.items():
            if isinstance(annotation, str):
                annotations[field] = ForwardRef(annotation, module=thing.__module__, is_class=True)
    thing.__module__ = PACKAGE
    thing.__qualname__ = public_name


class _Loader:
    """Runs a module with its own `loader`, or None if its file has gone, and then applies the tables."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(module)
        if self._loader is not None:
            contents["__loader__"] = contents["__spec__"].loader = self._loader
            self._loader.exec_module(module)
        for public_name, path in HOMES.items():
            home, name = _split(path)
            if home == module.__name__ and name in contents:
                _label(contents[name], public_name)
        if module.__name__ in _OLD_MODULES:
            contents["__getattr__"] = partial(_find_moved, module.__name__)


class _Finder:
    """Leaves alone every module that the tables do not name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in _HOME_MODULES and name not in _OLD_MODULES and name not in _OLD_PACKAGES:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        found = (finder.find_spec(name, path, target) for finder in others if hasattr(finder, "find_spec"))
        spec = next(filter(None, found), None) or ModuleSpec(name, None, is_package=name in _OLD_PACKAGES)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


def install() -> None:
    """Call this before any module with a public name is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
