"""Compile a kernel with numba, and cut it loose from numba's runtime."""

import ctypes
import os
from collections.abc import Callable
from typing import Annotated, Any

import llvmlite.binding as llvm
import numba
from numba.core.compiler import Compiler

from symbsde.runtime.kernels.elementary import with_polynomials

TYPES = {
    "f": numba.float64,
    "i": numba.int64,
    "F": numba.types.CPointer(numba.float64),
    "I": numba.types.CPointer(numba.int64),
}
# Fusing a multiply and an add is the only liberty taken with floating point: NaN must survive.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

Floats = Annotated[Any, "pointer to float64"]
Ints = Annotated[Any, "pointer to int64"]


def helper(function: Callable[..., Any]) -> Any:
    """Compile once, for the annotated types: otherwise each literal argument makes another version."""
    known = {float: TYPES["f"], int: TYPES["i"], Floats: TYPES["F"], Ints: TYPES["I"]}
    types = tuple(known[kind] for name, kind in function.__annotations__.items() if name != "return")
    return numba.njit(types, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class _Unaliased(Compiler):
    """A sweep may write the node that it has just read, which overlap checks would make scalar."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def compile_kernel(function: Callable[..., None], signature: str) -> Any:
    pipeline = Compiler
    if function.__name__.endswith("_sweep"):
        function, pipeline = with_polynomials(function), _Unaliased
    types = numba.void(*(TYPES[letter] for letter in signature))
    return numba.cfunc(types, pipeline_class=pipeline, **_OPTIONS)(function)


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
