"""Finding the code that `--objective` or `--method` names, and never another file's of the same name."""

import hashlib
import importlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.text import suggestion
from p2padmm.objectives.objective import guarded
from p2padmm.settings.own_method import OwnMethod


class Recipe(Struct, frozen=True):
    """An objective that `factory(name, data)` makes at the site itself."""

    factory: str
    data: Path | None

    def make(self, site: str) -> object:
        return guarded(f"The factory {self.factory}", _load("objective", self.factory), site, self.data)


class _Loader:
    """Python keeps one module for each name, so what the last module's folder supplied is forgotten first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._loaded: tuple[object, ModuleType] | None = None
        self._folder: Path | None = None
        self._on_path = False
        self._earlier: set[str] = set()

    def load(self, name: str) -> ModuleType:
        """A file's path, the name of a file in the current folder, or the name of an importable module."""
        path = Path(name if name.endswith(".py") else f"{name}.py").resolve()
        source = path.read_bytes() if name.endswith(".py") or path.is_file() else None
        with self._lock:
            if not self._loaded or self._loaded[0] != (path, source):
                self._enter(path.parent)
                module = importlib.import_module(name) if source is None else _executed(path, source)
                self._loaded = (path, source), module
            return self._loaded[1]

    def _enter(self, folder: Path) -> None:
        self._loaded = None
        if self._folder:
            for name in sys.modules.keys() - self._earlier:
                if self._came_from_folder(name):
                    del sys.modules[name]
            if self._on_path and str(self._folder) in sys.path:
                sys.path.remove(str(self._folder))
        self._folder, self._earlier, self._on_path = folder, set(sys.modules), str(folder) not in sys.path
        if self._on_path:
            sys.path.append(str(folder))
        importlib.invalidate_caches()

    def _came_from_folder(self, name: str) -> bool:
        assert self._folder
        top, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None)
        if top in self._earlier or not isinstance(file, str):
            return False
        return (
            Path(file).resolve().is_relative_to(self._folder / top)
            or Path(file).resolve() == self._folder / f"{top}.py"
        )


def _executed(path: Path, source: bytes) -> ModuleType:
    """The file as a module under a name of its own, so that it hides no other and no other hides it."""
    module = ModuleType(f"p2padmm_objective_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module


# One for each option, so that an objective and a method do not make each other's modules be forgotten.
_LOADERS = {"objective": _Loader(), "method": _Loader()}
_FORMS = {
    "objective": "module:factory, such as sensors:make",
    "method": "module:function, such as mine.py:nids",
}


def _load(option: str, reference: str) -> Callable[..., Any]:
    name, _, attribute = reference.rpartition(":")
    if not name or not attribute:
        raise BadInput(f"--{option} is {reference!r}, but it must be {_FORMS[option]}.")
    shown = Path(name).stem if name.endswith(".py") else name
    module = guarded(f"Importing {shown!r} for --{option}", _LOADERS[option].load, name)
    function: Callable[..., Any] | None = getattr(module, attribute, None)
    if not callable(function):
        raise BadInput(f"Module {shown!r} has no function {attribute!r}.{suggestion(attribute, dir(module))}")
    return function


def load_method(method: OwnMethod) -> Callable[..., Any]:
    code: Callable[..., Any] | str = guarded(f"Loading the method {method.name}", method.unpickled)
    return _load("method", code) if isinstance(code, str) else code
