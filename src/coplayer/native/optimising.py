"""How far LLVM optimises a kernel.

The search and the filter are full of branches, and their loops are over a few agents or actions. Unrolling each of
those loops, as Numba has LLVM do, makes them far slower to compile and no faster to run. Games and networks do gain.
"""

from typing import Any

from llvmlite import binding
from numba import config
from numba.core.codegen import JITCodeLibrary

_HAS_NEW_PASSES = hasattr(binding.create_new_module_pass_manager(), "add_sroa_pass")  # From Numba 0.62 on.


class KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of a function. One that `is_numeric` gets Numba's usual passes, and so do all that link it."""

    def __init__(self, codegen: Any, name: str, *, is_numeric: bool) -> None:
        super().__init__(codegen, name)
        self.has_usual_passes = is_numeric or not _HAS_NEW_PASSES

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        self.has_usual_passes |= getattr(library, "has_usual_passes", False)

    def _optimize_functions(self, module: Any) -> None:
        if self.has_usual_passes:
            super()._optimize_functions(module)
            return
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder())

    def _optimize_final_module(self) -> None:
        if self.has_usual_passes:
            super()._optimize_final_module()
            return
        builder = self._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)

    def _pass_builder(self) -> Any:
        options = binding.create_pipeline_tuning_options(speed_level=config.OPT)
        options.loop_vectorization = config.LOOP_VECTORIZE
        options.slp_vectorization = config.SLP_VECTORIZE
        options.loop_unrolling = options.loop_interleaving = False
        return binding.create_pass_builder(self.codegen._tm, options)  # noqa: SLF001
