"""Numba's compiler, without the work whose result no kernel uses.

Numba optimizes each function and makes machine code of it. Then it links the function into
its callers, and does both again for each level of calls. Here that is done only once, for
the kernels that Python calls.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler

#: How the names of the functions that Python enters begin.
WRAPPER = "_ZN7cpython"


class OptimizedOnce(codegen.JITCodeLibrary):
    """The code of a kernel, which is optimized only when all that it calls has been linked in."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = str(self._codegen.target_data)
        for function in ll_module.functions:
            # What unpacks Python's arguments is long, and runs only once for each call.
            if function.name.startswith(WRAPPER) and not function.is_declaration:
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")


class OnlyLinked(OptimizedOnce):
    """The code of a function that only compiled code calls. It never becomes machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """What Numba tells where a function's Python objects are. This one has no use for any."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class KernelCompiler(compiler.Compiler):
    """Compiles a function into the cheapest library that serves its callers."""

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        kind = OnlyLinked if state.flags.no_cpython_wrapper else OptimizedOnce
        state.library = kind(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(func)
