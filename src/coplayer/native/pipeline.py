"""The passes of Numba's that our kernels go through."""

from typing import Any

from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

from coplayer.native.inference import typing_context
from coplayer.native.lowering import KernelLower
from coplayer.native.optimising import KernelLibrary
from coplayer.native.references import is_reference
from coplayer.native.requirements import unfit_numba

# Kernels have no closures, comprehensions, `with` blocks, array expressions or reference counts.
_NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
    "NoPythonSupportedFeatureValidation",
    "IRLegalization",
    "AnnotateTypes",
    "DumpParforDiagnostics",
}


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "coplayer_lowering"
    lowering_class = KernelLower


class KernelCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if not any(step is NativeLowering for step, _ in pipeline.passes):
            raise unfit_numba("its pipeline has no NativeLowering")
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, label)
            for step, label in pipeline.passes
            if step.__name__ not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        state = self.state
        state.typingctx = typing_context()
        state.targetctx = state.targetctx.subtarget(typing_context=state.typingctx)
        if state.library is None:
            is_numeric = not any(map(is_reference, state.args))  # Only the search and the filter take records.
            state.library = KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname, is_numeric=is_numeric)
            state.library.enable_object_caching()
        return [pipeline]
