"""Running a user's Python file to get a shape from it."""

import builtins
import importlib.util
import sys
import types
from functools import partial
from pathlib import Path
from typing import Any

from bispec_plugins.errors import BispecError, ShapeError, unknown_name
from bispec_plugins.files.identity import identity
from bispec_plugins.files.text import existing_file
from bispec_plugins.notebook import is_library


def from_python_file(name: str, attribute: str) -> Any:
    """Run the user's module afresh, as Python would run it, so that no edit is missed."""
    path = existing_file(name, limit_mb=50).resolve()
    if str(path.parent) not in sys.path:  # for compiled modules beside it
        sys.path.append(str(path.parent))
    try:
        module = _Folder(path.parent).run(path.stem, path)
    except BispecError:
        raise
    except (Exception, SystemExit) as error:
        raise ShapeError(f"{name} failed to run: {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        functions = [
            key for key, value in vars(module).items() if callable(value) and key[0] != "_"
        ]
        raise unknown_name(f"function in {name}:", attribute, functions, f" Write {name}:FUNCTION.")
    return getattr(module, attribute)


class _Folder:
    """Runs a user's file. The modules beside it are read afresh, and are no other file's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[str, types.ModuleType] = {}

    def run(self, name: str, path: Path) -> types.ModuleType:
        module = self._modules[name] = types.ModuleType(f"bispec_model_{identity(str(path))[:8]}")
        sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        own = vars(builtins) | {"__import__": partial(self._import, package)}
        code = path.read_bytes() if path.is_file() else b""  # a package need have no file
        namespace = vars(module)
        namespace.update(__file__=str(path), __builtins__=own)
        exec(compile(code, path, "exec"), namespace)
        return module

    def _import(
        self,
        package: str,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Any = (),
        level: int = 0,
    ) -> Any:
        full = importlib.util.resolve_name("." * level + name, package)
        top = full.partition(".")[0]
        if not (self._is_own(top) and self._module(full)):
            return __import__(full, globals, locals, fromlist)
        for member in fromlist or ():
            if not hasattr(self._modules[full], member):
                self._module(f"{full}.{member}")
        return self._modules[full if fromlist else top]

    def _is_own(self, name: str) -> bool:
        """Not so a library, compiled code, or a module of this folder that the program imported."""
        place = self._folder / name
        if is_library(name) or any(place.glob("*.so")):
            return False
        loaded = sys.modules.get(name)
        spec = loaded.__spec__ if loaded else importlib.util.find_spec(name)
        if not (spec and spec.origin):
            return True
        is_code = place.with_suffix(".py").is_file() or (place / "__init__.py").is_file()
        is_shared = loaded and Path(spec.origin).resolve().is_relative_to(self._folder)
        return is_code and not is_shared and "-packages" not in spec.origin

    def _module(self, name: str) -> types.ModuleType | None:
        place, (package, _, last) = self._folder.joinpath(*name.split(".")), name.rpartition(".")
        file = place.with_suffix(".py")
        if name not in self._modules and (file.is_file() or place.is_dir()):
            parent = self._module(package) if package else None
            module = self._modules.get(name) or self.run(
                name, file if file.is_file() else place / "__init__.py"
            )
            if parent:
                setattr(parent, last, module)
        return self._modules.get(name)
