"""A digest of a model that changes whenever the code behind it does.

A user's code is read as it is in memory, since a notebook has no source file and a script's may
have been edited since it started. Installed packages are known by their files.
"""

import copyreg
import dis
import hashlib
import pickle
import re
import sys
import sysconfig
import weakref
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache, cached_property, reduce
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from bayesmort.executors import release
from bayesmort.spec import Spec

_LIBRARIES = ("bayesmort", "numpy", "scipy", "pymc", "pytensor", "nutpie")
_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...))
# With these, code reaches what it does not name.
_INDIRECT = {
    id(eval): "eval",
    id(exec): "exec",
    id(globals): "globals",
    id(__import__): "__import__",
    id(import_module): "import_module",
    id(sys.modules): "sys.modules",
}
# What Python notes in a class or a module, and which varies while the code does the same.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(abstractmethods|annotat\w+|builtins|cached|dataclass_\w+|dict|doc|file"
    r"|firstlineno|loader|module|path|slotnames|spec|static_attributes|warningregistry|weakref)__"
)
_HEAP_TYPE = 1 << 9  # The flag that a class lacks if it is built into Python or an extension.


class Untraceable(Exception):
    """The code uses something in which a change would not show."""


def fingerprint(model: object) -> str:
    """Of its arguments, its classes, all that their methods name, and bayesmort itself."""
    # The files count as well as what was imported: modules are loaded late, and reloaded.
    ours = [release.IMPORTED, release.source_digest(release.PACKAGE), _versions()]
    try:
        return _Walk().digest([ours, model])
    except RecursionError:
        raise Untraceable("its code uses objects that are nested too deeply") from None


@cache
def _versions() -> list[str]:
    return [version(name) for name in _LIBRARIES]


class _Walk:
    def __init__(self) -> None:
        # Each object is held, so that no other gets its id.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._packages: dict[str, str] = {}
        self._depth = 0

    def digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return hashlib.sha256(value).hexdigest() if type(value) is bytes else ascii(value)
        if id(value) not in self._seen:
            self._depth += 1
            self._seen[id(value)] = value, f"cycle to {self._depth}"
            parts = [type(value).__name__, *map(self.digest, self._parts(value))]
            self._seen[id(value)] = value, hashlib.sha256(repr(parts).encode()).hexdigest()
            self._depth -= 1
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        """All that decides what the value does."""
        kind = type(value)
        if id(value) in _INDIRECT:
            raise Untraceable(f"its code uses {_INDIRECT[id(value)]}. Name what it needs directly")
        if kind in (tuple, list):
            return value
        if kind in (dict, MappingProxyType):
            return list(value.items())
        if kind in (set, frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, ModuleType):
            return self._installed(value) or _contents(value)
        if isinstance(value, type):
            return self._of_class(value)
        if kind is FunctionType:
            return self._of_function(value)
        if kind is CodeType:
            return _of_code(value)
        if isinstance(value, Spec):
            return [kind, _arguments(value)]
        return _wrapped(value) or self._of_object(value)

    def _installed(self, module: ModuleType | None) -> list[str]:
        """What tells a library's module from its other versions. Nothing for a user's own."""
        if module is None or not _is_installed(module):
            return []
        top, file = module.__name__.partition(".")[0], vars(module).get("__file__") or ""
        if top == "bayesmort" or top in sys.stdlib_module_names:
            return [module.__name__]
        if top not in self._packages:
            package = vars(sys.modules.get(top, module))
            places = package.get("__path__") or [package.get("__file__")]
            found = [Path(place) for place in places if place and Path(place).exists()]
            self._packages[top] = " ".join(map(release.source_digest, found))
        compiled = release.source_digest(Path(file)) if _is_compiled(file) else ""
        return [module.__name__, self._packages[top], compiled]

    def _of_class(self, kind: type) -> list[Any]:
        module = sys.modules.get(kind.__module__)
        # A class that `exec` made claims a module that does not have it.
        found = reduce(
            lambda at, name: getattr(at, name, None), kind.__qualname__.split("."), module
        )
        if not kind.__flags__ & _HEAP_TYPE or (found is kind and self._installed(module)):
            return [kind.__qualname__, self._installed(module)]
        return [kind.__name__, type(kind), kind.__bases__, _contents(kind)]

    def _of_function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        installed = self._installed(sys.modules.get(function.__globals__.get("__name__", "")))
        if installed and "<locals>" not in code.co_qualname:
            return [code.co_qualname, installed]
        given = [function.__defaults__, function.__kwdefaults__, function.__closure__]
        # One that a library has made, as a decorator does, may hold a user's function.
        uses = installed or list(_named_by(code, function))
        return [sys.implementation.cache_tag, code, given, _contents(function), uses]

    def _of_object(self, value: Any) -> list[Any]:
        """A library's own objects go by their names, and others by what pickle would save."""
        kind = type(value)
        home = sys.modules.get(kind.__module__)
        if home and (installed := self._installed(home)):
            for name, known in list(vars(home).items()):
                if known is value and name != "_":  # The prompt's last result is in builtins.
                    return [name, installed]
        try:
            reducer = copyreg.dispatch_table.get(kind)
            state: Any = reducer(value) if reducer else value.__reduce_ex__(4)
            if not isinstance(state, str):
                return [list(part) if isinstance(part, Iterator) else part for part in state]
            pickle.dumps(value)  # It has only a name, which must lead back to it.
            owner = pickle.whichmodule(value, state)  # type: ignore[attr-defined]
            if installed := self._installed(sys.modules[owner]):
                return [state, installed]
        except Exception:  # Each class refuses in its own way.
            pass
        raise Untraceable(
            f"its code uses a {kind.__name__}, which cannot be compared. Take what it needs from "
            "that beforehand"
        )


def _is_installed(module: ModuleType) -> bool:
    name, file = module.__name__, vars(module).get("__file__")
    if name in ("__main__", "__mp_main__"):
        return False
    if name.partition(".")[0] == "bayesmort":
        return True
    places = [file] if file else list(vars(module).get("__path__") or [])
    if not places:
        return name.partition(".")[0] in sys.stdlib_module_names
    return all(_is_compiled(place) or _is_in_a_library(place) for place in places)


def _is_compiled(file: str) -> bool:
    return file.endswith(tuple(EXTENSION_SUFFIXES))


@cache
def _is_in_a_library(place: str) -> bool:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return any(map(Path(place).is_relative_to, folders)) or "site-packages" in Path(place).parts


def _contents(owner: Any) -> list[tuple[str, Any]]:
    named = vars(owner)
    return [(name, named[name]) for name in sorted(named) if not _BOOKKEEPING.fullmatch(name)]


def _arguments(spec: Any) -> list[tuple[str, Any]]:
    """Without what it has worked out since. Our own classes are wholly told by their fields."""
    kind = type(spec)
    declared = {field.name for field in (fields(spec) if is_dataclass(spec) else ())}
    is_ours = kind.__module__.startswith("bayesmort.")
    names = sorted(declared if is_ours else declared | vars(spec).keys())
    stored = (name for name in names if not isinstance(getattr(kind, name, None), cached_property))
    return [(name, getattr(spec, name, None)) for name in stored]


def _of_code(code: CodeType) -> list[Any]:
    """Not its file or its lines, which differ each time that a notebook's cell is run."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars
    return [code.co_code, code.co_consts, code.co_exceptiontable, counts, names]


def _wrapped(value: Any) -> list[Any]:
    """The inside of a wrapper that pickle cannot save, or that also holds what it has compiled."""
    kind = type(value)
    if kind in (staticmethod, classmethod) or kind.__name__ == "_lru_cache_wrapper":
        return [value.__wrapped__]
    if kind is property:
        return [value.fget, value.fset]
    if kind is cached_property:
        return [value.func]
    if kind is np.vectorize:
        return [value.pyfunc, value.otypes, value.excluded, value.signature]
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        return [value.py_func, value.targetoptions]
    if kind is weakref.ref:
        return [value()]
    if kind is CellType:
        try:
            return [value.cell_contents]
        except ValueError:
            return ["empty"]
    return []


def _named_by(code: CodeType, function: Any) -> Iterator[Any]:
    """The globals that the code reads and the modules that it imports, and so for code within."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    names = function.__builtins__ | function.__globals__
    for at, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in names:
            dots = takewhile(lambda s: s.opname in ("LOAD_ATTR", "LOAD_METHOD"), steps[at + 1 :])
            yield step.argval, _member(names[step.argval], [dot.argval for dot in dots])
        elif step.opname == "IMPORT_NAME":
            level, members = steps[at - 2].argval, steps[at - 1].argval
            try:
                yield __import__(step.argval, function.__globals__, None, members or (), level)
            except ImportError:
                yield "missing"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _named_by(constant, function)


def _member(value: Any, path: list[str]) -> Any:
    """For `helpers.hump` only that function counts, and not the rest of a user's module."""
    for name in path:
        if not isinstance(value, ModuleType) or name not in vars(value):
            break
        member = vars(value)[name]
        if _is_installed(value) and id(member) not in _INDIRECT:
            break
        value = member
    return value
