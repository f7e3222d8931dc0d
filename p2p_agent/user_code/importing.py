"""Importing users' files so that each finds the modules beside it first, as a script would.

Putting their folders at the front of `sys.path` would not do. Two folders may each have a
`config.py`, and a user's `random.py` must not reach the libraries. So import statements in users'
modules, and no others, are redirected, and a module whose name is taken is loaded under another.
"""

import builtins
import importlib
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from p2p_agent.user_code.references import source_file

_plain_import = builtins.__import__
_folders: dict[str, Path | None] = {}  # of users' top-level modules; None for an installed one
_renamed: dict[Path, ModuleType] = {}  # by their files


def find(reference: str) -> Any:
    """What `file.py:name` or `package.module:name` names."""
    builtins.__import__ = _import
    place, _, name = reference.rpartition(":")
    if path := source_file(reference):
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        return getattr(_load(path.stem, path, path.parent), name)
    if "" not in sys.path:
        sys.path.append("")  # the working directory, as under `python -m`
    top = place.partition(".")[0]
    _folders[top] = Path.cwd() if _folder_of(_usual(top)) == Path.cwd() else None
    return getattr(importlib.import_module(place), name)


def is_users(module_name: str) -> bool:
    return module_name.partition(".")[0] in _folders


def _import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    importer = globals if isinstance(globals, dict) and not level else {}
    if folder := _folders.get(str(importer.get("__name__")).partition(".")[0]):
        top, dot, rest = name.partition(".")
        if importer.get("__file__") != str(folder / f"{top}.py"):  # torch.py may import torch
            name = _name_beside(top, folder) + dot + rest
    return _plain_import(name, globals, locals, fromlist, level)


def _name_beside(name: str, folder: Path) -> str:
    """The name in `sys.modules` of what the modules in `folder` mean by `name`."""
    own = PathFinder.find_spec(name, [str(folder)])
    if own is None:
        return name
    usual = _usual(name)
    if usual is None or (home := _folder_of(usual)) == folder:
        _folders[name] = folder
        return name
    # Python too prefers a built-in module, and any installed one to a folder with no __init__.py.
    if home is None or (own.origin is None and home not in _folders.values()):
        return name
    return _load(name, Path(own.origin or folder / name), folder).__name__


def _usual(name: str) -> ModuleSpec | None:
    with suppress(ValueError):  # a module that was made by hand has none
        return find_spec(name)
    return None


def _folder_of(spec: ModuleSpec | None) -> Path | None:
    """The entry of `sys.path` that a top-level module comes from."""
    if spec is None:
        return None
    places = [*(spec.submodule_search_locations or ()), *[spec.origin] * spec.has_location]
    return Path(str(places[0])).absolute().parent if places else None


def _load(name: str, path: Path, folder: Path) -> ModuleType:
    """Import a file, or a package, once and under a name that nothing else has."""
    if path in _renamed:
        return _renamed[path]
    names = (f"p2p_user_{name.replace('.', '_')}_{n}" for n in count())
    alias = next(free for free in names if free not in _folders)
    _folders[alias] = folder
    if (spec := spec_from_file_location(alias, path)) is None:
        spec = ModuleSpec(alias, None, is_package=True)
        spec.submodule_search_locations = [str(path)]
    module = sys.modules[alias] = _renamed[path] = module_from_spec(spec)
    try:
        if path.is_file() and spec.loader:
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[alias], _renamed[path]
        raise
    return module
