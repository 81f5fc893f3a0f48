"""Turning a translation into machine code. That is cached by a hash of its whole text, so it is never stale."""

import functools
import hashlib
from typing import Any

from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from coplayer.native.cache import cache_folder, read_checked, write_checked

FUNCTION = "translated"
_engines: dict[str, Any] = {}  # By hash. They own the code, which a planner may still point to.


def _target_machine() -> Any:
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=2, codemodel="jitdefault", jit=True)


@functools.cache
def _processor() -> str:
    return repr(cpu_target.target_context.codegen().magic_tuple())


def _object_code(text: str) -> bytes:
    machine = _target_machine()
    module = binding.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def address_of_text(text: str) -> int:
    """The address of the module's one function."""
    key = hashlib.sha256(f"{_processor()} {text}".encode()).hexdigest()[:32]
    with global_compiler_lock:
        if key not in _engines:
            folder = cache_folder(__name__)
            path = folder and folder / f"jit-{key}"
            data = path and read_checked(path)
            if not data:
                data = _object_code(text)
                if path:
                    write_checked(path, data)
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(data))
            engine.finalize_object()
            _engines[key] = engine
        return int(_engines[key].get_function_address(FUNCTION))
