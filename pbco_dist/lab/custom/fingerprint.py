"""A digest of a user's class, so that edited code never reuses old results."""

import contextlib
import dis
import functools
import hashlib
import inspect
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from pbco_dist import compat

# Python's own bookkeeping, which changes with a class's place in a file or when it is pickled.
_INCIDENTAL = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__", "__annotations__"),
    *("_abc_impl", "__dataclass_fields__", "__dataclass_params__"),
}


def fingerprint(target: type) -> str:
    """The digest of the class's file. A class of a notebook, script or function has that of its code instead."""
    file = getattr(sys.modules.get(target.__module__), "__file__", None)
    if file and not is_interactive(target):
        with contextlib.suppress(OSError):
            content = Path(file).read_bytes()
            if not file.endswith(".py") or _is_as_loaded(target, file, content):
                return hashlib.sha256(content).hexdigest()[:16]
    return hashlib.sha256(repr(_Describer(target.__module__).describe(target)).encode()).hexdigest()[:16]


def is_interactive(target: Any) -> bool:
    return target.__module__ == "__main__" or "<locals>" in target.__qualname__


def is_installed(file: str) -> bool:
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(path.is_relative_to(root) for root in _installed_roots())


@functools.cache
def _installed_roots() -> list[Path]:
    found = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    return [*found, Path(__file__).resolve().parents[2]]


def _is_as_loaded(target: type, file: str, content: bytes) -> bool:
    """False if the file was edited after its import: the file's digest would then vouch for the wrong code."""
    try:
        written = {repr(_code(code)) for code in _nested(compile(content, file, "exec", dont_inherit=True))}
    except (SyntaxError, ValueError):
        return False
    members = [*vars(target).values(), *vars(sys.modules[target.__module__]).values()]
    loaded = [member.__code__ for member in members if isinstance(member, FunctionType)]
    return all(repr(_code(code)) in written for code in loaded if code.co_filename == file)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _code(code: Any) -> Any:
    """What code does, apart from where it stands."""
    if isinstance(code, frozenset):
        return sorted(map(repr, code))
    if not isinstance(code, CodeType):
        return code
    return code.co_code, code.co_names, code.co_varnames, [_code(constant) for constant in code.co_consts]


class _Describer:
    """Follows a class to the functions, classes and values that it uses."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._seen: dict[int, tuple[int, Any]] = {}

    def describe(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str | bytes):
            return value
        if isinstance(value, tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):  # their order changes from process to process
            return sorted(repr(self.describe(item)) for item in value)
        if id(value) in self._seen:
            return "seen", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, list | dict):
            return self.describe(tuple(value.items() if isinstance(value, dict) else value))
        if isinstance(value, ModuleType):
            return _module(value)
        if isinstance(value, type | FunctionType):
            return self._definition(value)
        if isinstance(value, property):
            return self.describe((value.fget, value.fset))
        for wrapped in ("py_func", "__wrapped__"):  # numba's, and functools'
            if callable(value) and hasattr(value, wrapped):
                return self.describe(getattr(value, wrapped))
        return self._object(value)

    def _definition(self, value: Any) -> Any:
        home = sys.modules.get(value.__module__)
        if value.__module__ != self._module and home and not is_interactive(value):
            return compat.hashed_home(_module(home), value.__qualname__), value.__qualname__
        if isinstance(value, type):
            members = {name: member for name, member in sorted(vars(value).items()) if name not in _INCIDENTAL}
            return value.__name__, self.describe(value.__bases__), self.describe(members)
        steps = (step for code in _nested(value.__code__) for step in dis.get_instructions(code))
        names = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        used = [value.__globals__.get(name) for name in names]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                used.append(cell.cell_contents)
        return _code(value.__code__), self.describe((value.__defaults__, value.__kwdefaults__, *used))

    def _object(self, value: Any) -> Any:
        describer, buffer = self, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> str | None:
                is_ours = inspect.isclass(part) or isinstance(part, FunctionType | ModuleType | set | frozenset)
                return repr(describer.describe(part)) if is_ours else None

        try:
            Pickler(buffer, protocol=4).dump(value)
        except Exception:  # a lock or a connection, which holds no numbers
            return type(value).__qualname__, self.describe(getattr(value, "func", None))
        return hashlib.sha256(buffer.getvalue()).hexdigest()


def _module(module: ModuleType) -> Any:
    file = vars(module).get("__file__")
    if file and module.__name__ != "__main__" and not is_installed(file):
        with contextlib.suppress(OSError):
            return module.__name__, hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return module.__name__
