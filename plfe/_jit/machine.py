"""LLVM's part: which processor kernels are for, their optimisation, and loading their code."""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from plfe._jit.signatures import ENTRY

_AVX2 = {"avx2", "fma", "bmi", "bmi2", "f16c", "lzcnt", "movbe"}
_AVX512 = {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)  # A call releases the GIL.


def _processor() -> tuple[str, str]:
    """A name and features. A level of x86-64 lets the different nodes of a cluster share code."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""
    present = {name for name, there in features.items() if there}
    if present >= _AVX2:
        return "x86-64-v4" if present >= _AVX512 else "x86-64-v3", ""
    return llvm.get_host_cpu_name(), features.flatten()


llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
PROCESSOR = _processor()
#: All that machine code depends on, besides a kernel's source and its arguments.
PLATFORM = llvm.get_process_triple(), PROCESSOR, llvmlite.__version__


def _target_machine() -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*PROCESSOR, opt=2, reloc=relocation, jit=True)


def machine_code(text: str, vectorise: bool) -> bytes:
    """An object file. Without `vectorise`, loops stay as they are written."""
    machine, module = _target_machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.loop_interleaving = vectorise
    tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def loaded(code: bytes) -> Callable[[bytes, Any], None]:
    """The entry of an object file, which stays in memory for as long as the result does."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry: Any = _KERNEL(engine.get_function_address(ENTRY))
    entry.engine = engine, code
    return entry
