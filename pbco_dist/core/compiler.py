"""Shortens numba's compilation. This rests on its internals, so only the versions that jit.py names get it.

numba optimises and assembles every function together with all that it calls, so a deep call chain is compiled many
times over. Here a kernel that is called by another is only translated, and the outermost one is optimised once.
"""

import contextlib
import copy
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import caching, codegen, compiler, registry

from pbco_dist.core.cache import compiling


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    is_optimised = False

    @property
    def codegen(self) -> Any:
        """Without machine code there is no place for an environment, which only Python objects would need."""
        detached: Any = copy.copy(self._codegen)
        detached.set_env = lambda *_: None
        return detached

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if self.is_optimised:
            super()._optimize_functions(module)

    def finalize(self) -> None:
        """It takes in no callee yet, or each level of a call chain would copy all the levels below it."""
        if self.is_optimised:
            super().finalize()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None and not self.is_optimised:
            chain, complete = [self], dict[Any, None]()
            for library in chain:
                for callee in library._linking_libraries:
                    if not isinstance(callee, _LinkOnlyLibrary) or callee.is_optimised:
                        complete[callee] = None
                    elif callee not in chain:
                        chain.append(callee)
            whole = self._final_module.clone()
            for module in (
                *(own._final_module for own in chain[1:]),
                *(own._get_module_for_linking() for own in complete),
            ):
                whole.link_in(module, preserve=True)
            for function in whole.functions:
                if not function.is_declaration and function.linkage == Linkage.external:
                    function.linkage = "linkonce_odr"  # so it may be there twice, and goes once it is inlined
            self._shared_module = whole
        return super()._get_module_for_linking()

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkOnly(compiler.Compiler):
    def __init__(
        self, typing: Any, target: Any, _library: Any, arguments: Any, result: Any, flags: Any, own: Any
    ) -> None:
        library = _LinkOnlyLibrary(target.codegen(), "inner")
        # A sum that may be reordered is vectorised on its own, so that its bits do not depend on its caller.
        library.is_optimised = bool(flags.fastmath)
        super().__init__(typing, target, library, arguments, result, flags, own)


INNER: dict[str, Any] = {"pipeline_class": _LinkOnly, "no_cpython_wrapper": True}


class _Cache(caching.FunctionCache):
    """A file for each signature: numba numbers them through an index, and two writers can take the same number."""

    def _file(self, signature: Any, target: Any) -> Any:
        name = hashlib.sha256(f"{signature}{target.magic_tuple()}".encode()).hexdigest()[:16]
        stamp = self._impl.locator.get_source_stamp()
        return caching.IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}-{name}", stamp)

    def _load_overload(self, signature: Any, context: Any) -> Any:
        self._cache_file = self._file(signature, context.codegen())
        try:
            return super()._load_overload(signature, context)
        except Exception:  # a crash can leave a file empty or cut short, and unpickling that may raise anything
            with contextlib.suppress(OSError):
                self._cache_file.flush()
            return None

    def _save_overload(self, signature: Any, result: Any) -> None:
        self._cache_file = self._file(signature, result.codegen)
        with contextlib.suppress(OSError):  # a full or vanished cache is no reason to fail
            super()._save_overload(signature, result)


class Kernel(registry.CPUDispatcher):
    """Called from Python, it is compiled in full and cached. Compiled callers get its link-only twin."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], folder: Path | None) -> None:
        options = {**options, "nopython": True}
        self._inner = registry.CPUDispatcher(function, {}, {**options, "no_cpython_wrapper": True}, _LinkOnly)
        super().__init__(function, {}, options)
        self._folder = folder
        if folder:
            self._cache = _Cache(function)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._inner)

    def compile(self, signature: Any) -> Any:
        """Processes that need the same code wait for the first. Those that need other code do not."""
        name = f"{self.py_func.__module__}.{self.py_func.__name__}{signature}"
        with (
            compiling(self._folder, name)
            if self._folder and signature not in self.overloads
            else contextlib.nullcontext()
        ):
            return super().compile(signature)
