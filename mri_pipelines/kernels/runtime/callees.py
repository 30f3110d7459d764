"""Compiling a kernel that another kernel calls only as far as LLVM's intermediate form.

Left to itself, numba optimises every callee, gives it a Python wrapper and turns it into machine code; then it does
the same to a copy inside each caller, and each caller's caller. Here that happens once, in the kernel that Python
calls, which halves the wait of a first run. Constant arguments do not give a callee a second signature either.
A kernel may not call itself, nor be passed to another as an argument.

This leans on numba's internals, so `jit.py` imports it only under a release that it has been tested with.
"""

import functools
import gc
from typing import Any

from numba.core import codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def compile_with_callers(dispatcher: Any) -> None:
    """Make a new dispatcher leave its optimisation and machine code to the kernels that call it."""
    dispatcher.__class__ = _KernelDispatcher


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelDispatcher(CPUDispatcher):
    """An ordinary dispatcher to Python, and a function that is compiled with its caller to other kernels."""

    @global_compiler_lock
    def compile(self, signature: Any) -> Any:
        # The compiler makes millions of small objects; at Python's usual pace, collecting takes a tenth of its time.
        thresholds = gc.get_threshold()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        try:
            return super().compile(signature)
        finally:
            gc.set_threshold(*thresholds)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        compiled = functools.cache(self._compile_callee)

        class Call(AbstractTemplate):
            key = self

            def generic(_, arguments: Any, keywords: Any) -> Any:
                signature, folded = self.fold_argument_types(arguments, keywords)
                return compiled(tuple(map(types.unliteral, folded))).signature.replace(pysig=signature)

        @lower_builtin(self, types.VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            callee = compiled(tuple(signature.args))
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, arguments)

        self.targetctx.refresh()
        return types.Function(Call)

    def _compile_callee(self, arguments: tuple[Any, ...]) -> Any:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Unfinished(self.targetctx.codegen(), self.py_func.__qualname__)
        return compiler.compile_extra(self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, library)
