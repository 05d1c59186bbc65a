"""Numba's dispatchers, extended through layers that are not public: our cache, and compiling ahead of need."""

import functools
import os
import pickle
import sys
from collections.abc import Callable, Mapping
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, codegen, compiler, config, registry, serialize, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from annsvc.kernels import cache
from annsvc.runtime import notices

_FORMAT = 1
_SETTINGS = ("BOUNDSCHECK", "CPU_NAME", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_UNWRAPPED = {"no_cfunc_wrapper": True}
_compiling = notices.Wait("compiling search kernels for this processor; later runs will find them in the cache")

# A child forked in the middle of a compilation would wait for this lock for ever.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


@functools.cache
def _toolchain() -> tuple[Any, ...]:
    versions = _FORMAT, sys.implementation.cache_tag, sys.abiflags, numba.__version__, llvmlite.__version__
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return versions, np.__version__, processor, [str(getattr(config, name, None)) for name in _SETTINGS]


class _Cache(caching.NullCache):
    """What Numba asks before it compiles a kernel, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._fingerprint = cache.Fingerprint(function)

    def key(self, signature: Any) -> str:
        return self._fingerprint.key([str(each) for each in sigutils.normalize_signature(signature)[0]], _toolchain())

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if not self._fingerprint.is_complete or (payload := cache.read(self.key(signature))) is None:
            return None
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        # Dynamic globals are addresses in this process.
        if self._fingerprint.is_complete and not result.library.has_dynamic_globals:
            cache.write(self.key(signature), serialize.dumps(result._reduce()))


class Kernel(CPUDispatcher):
    def __init__(
        self, function: Callable[..., Any], options: Mapping[str, Any], variables: dict[str, Any] | None = None
    ) -> None:
        super().__init__(function, variables or {}, {**options, **_UNWRAPPED})
        self._cache = _Cache(function)

    def _compile_for_args(self, *args: Any) -> Any:
        """Numba calls this when Python's arguments fit nothing that is compiled, and then calls the result."""
        with _compiling:
            return super()._compile_for_args(*args)


class TypedKernel(Kernel):
    """A kernel with the one signature that its annotations give, so that it can be compiled ahead of any call."""

    def __init__(
        self,
        function: Callable[..., Any],
        options: Mapping[str, Any],
        signature: tuple[Any, ...],
        structs: dict[str, Any],
    ) -> None:
        super().__init__(function, options, structs)
        self._signature = signature

    @property
    def key(self) -> str:
        return self._cache.key(self._signature)

    def prepare(self) -> None:
        """Load or compile it. If another process is compiling it, wait for that one's result."""
        if self._can_compile:
            with cache.claim(self.key):
                self._compile_once()

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba calls this when another kernel calls this one."""
        self._compile_once()
        return super().get_call_template(args, kws)

    def _compile_for_args(self, *args: Any) -> Any:
        with _compiling:
            self.prepare()
        return self

    def _compile_once(self) -> None:
        with global_compiler_lock:
            if self._can_compile:
                self.compile(self._signature)
                self.disable_compile()


class _WithoutEnvironments:
    """A code generator for functions that never reach the execution engine, so have no address to note one at."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _PieceLibrary(codegen.JITCodeLibrary):
    """Code that is only linked into kernels. Numba would make machine code of it that nothing calls."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _SubroutineLibrary(_PieceLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel does that. Numba would optimise this and all that it calls again at each level of nesting."""


class _PieceCompiler(compiler.Compiler):
    library_class = _PieceLibrary

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = self.library_class(self.state.targetctx.codegen(), "piece")


class _SubroutineCompiler(_PieceCompiler):
    library_class = _SubroutineLibrary


class Piece(CPUDispatcher):
    """A function that only kernels call. One that `allocates` is a subroutine, and any other is inlined."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any], *, allocates: bool) -> None:
        options = {**options, **_UNWRAPPED, "no_cpython_wrapper": True, "_nrt": allocates}
        pipeline = _SubroutineCompiler if allocates else _PieceCompiler
        super().__init__(function, targetoptions=options, pipeline_class=pipeline)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it for each constant and for a variable. Once inlined, LLVM folds the constant anyway.
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)
