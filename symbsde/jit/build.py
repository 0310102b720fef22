"""Compile a kernel with numba, and cut it loose from numba's runtime."""

import ctypes
import functools
import os
import types
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

from symbsde.jit.elementary import numpy_with_polynomials
from symbsde.jit.lowering import INTRINSICS, numba_type
from symbsde.jit.source import globals_used, is_helper, signature

# Fusing a multiply and an add is the only liberty taken with floating point: NaN must survive.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# A test that is the same on every pass moves out of a loop up to this size, which gains a sweep a tenth.
_UNSWITCH_LOOPS, _LLVM_DEFAULT = 400, 50


class _Unaliased(Compiler):
    """Marks pointer arguments `noalias`, so that loops need no checks for overlap."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def compile_kernel(function: Callable[..., None], vectorised: bool) -> Any:
    """Even under NUMBA_DISABLE_JIT, which is for debugging the user's own code: pointers need compiling."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        return _compile_kernel(function, vectorised)
    finally:
        numba.config.DISABLE_JIT = disabled


def _compile_kernel(function: Callable[..., None], vectorised: bool) -> Any:
    arguments = numba.void(*map(numba_type, signature(function)))
    if not vectorised:
        return numba.cfunc(arguments, **_OPTIONS)(_linked(function, {}))
    linked = _linked(function, {"np": numpy_with_polynomials(function.__code__.co_names)})
    llvm.set_option("symbsde", f"-unswitch-threshold={_UNSWITCH_LOOPS}")
    try:
        return numba.cfunc(arguments, pipeline_class=_Unaliased, **_OPTIONS)(linked)
    finally:
        llvm.set_option("symbsde", f"-unswitch-threshold={_LLVM_DEFAULT}")


@functools.cache
def _compile_helper(function: Callable[..., Any]) -> Any:
    """Once, for the annotated types: otherwise each literal argument makes another version."""
    arguments = tuple(map(numba_type, signature(function)))
    compile_ = numba.njit(arguments, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return compile_(_linked(function, {}))


def _linked(function: Any, replaced: dict[str, Any]) -> Any:
    """A copy of the function that calls the compiled forms of its helpers and intrinsics."""
    used = {
        name: _compile_helper(value) if is_helper(value) else INTRINSICS.get(value, value)
        for name, value in globals_used(function).items()
        if isinstance(value, types.FunctionType)
    }
    # numba names a temporary by a local and an offset, so that stage_1 at 1216 clashes with stage_11 at 216.
    code = function.__code__.replace(co_varnames=tuple(f"{name}_" for name in function.__code__.co_varnames))
    return types.FunctionType(code, function.__globals__ | used | replaced)


def chosen_processor() -> tuple[str, str]:
    """The name and the features that numba's settings, in the environment or in its file, ask for."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    if not numba.config.ENABLE_AVX and "-avx" in features.split(","):
        features += ",-avx"  # again, since LLVM lets a later +fma or +f16c bring it back
    return name, features


def standalone_module(compiled: Any) -> Any:
    """The kernel as an LLVM module exporting 'kernel', or None if it needs more than the C library."""
    if os.name != "posix":
        return None
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = "kernel"
        elif not value.is_declaration and not value.name.startswith("llvm."):
            value.linkage = "internal"
    pruning = llvm.create_new_module_pass_manager()
    # With every caller known, numba's error paths are seen to be unreachable.
    pruning.add_ipsccp_pass()
    pruning.add_simplify_cfg_pass()
    pruning.add_global_dead_code_eliminate_pass()
    pruning.add_strip_dead_prototype_pass()
    machine = llvm.Target.from_default_triple().create_target_machine()
    pruning.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    process = ctypes.CDLL(None)
    wanted = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return module if all(name.startswith("llvm.") or hasattr(process, name) for name in wanted) else None
