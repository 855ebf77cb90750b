"""From LLVM code to functions that Python calls, which let go of the GIL."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from sim.jit.numba_private import PROCESSOR

_SCALARS = {"i64": ctypes.c_int64, "float": ctypes.c_float}


class MachineCode:
    """For the processor that Numba compiles for. It must outlive the calls of its functions."""

    def __init__(self, module: ir.Module) -> None:
        triple, name, features = PROCESSOR
        target = binding.Target.from_triple(triple)
        machine = target.create_target_machine(name, features, opt=2, jit=True)
        module.triple, module.data_layout = triple, str(machine.target_data)
        parsed = binding.parse_assembly(str(module))
        parsed.verify()
        options = binding.create_pipeline_tuning_options(speed_level=2)
        # The layers do these themselves. LLVM's unrolling spills registers.
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = binding.create_pass_builder(machine, options)
        passes.getModulePassManager().run(parsed, passes)
        self._module, self._engine = module, binding.create_mcjit_compiler(parsed, machine)
        self._engine.finalize_object()

    def function(self, name: str) -> Callable[..., None]:
        """Arrays are passed as their addresses."""
        arguments = self._module.get_global(name).args
        kinds: list[Any] = [_SCALARS.get(str(each.type), ctypes.c_void_p) for each in arguments]
        return ctypes.CFUNCTYPE(None, *kinds)(self._engine.get_function_address(name))
