"""Compiles general kernels with a few of LLVM's passes, which takes a fifth of the time of all.

They are vector code already, so they lose little. This rests on numba's private names: without
those, or with an older llvmlite, a general kernel is optimised as any other.
"""

from typing import Any

from llvmlite import binding
from numba.core.compiler import Compiler

_PASSES = (
    "add_always_inliner_pass",
    "add_sroa_pass",
    "add_simplify_cfg_pass",
    "add_refprune_pass",
    "add_dead_code_elimination_pass",
    "add_global_dead_code_eliminate_pass",
)


def _hasten(library: Any) -> None:
    names = "_final_module", "_optimize_final_module"
    passes = getattr(binding, "ModulePassManager", None)
    if not all(hasattr(library, n) for n in names) or not all(hasattr(passes, n) for n in _PASSES):
        return
    in_full = library._optimize_final_module

    def optimise() -> None:
        machine = binding.Target.from_default_triple().create_target_machine()
        builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
        manager = binding.create_new_module_pass_manager()
        for name in _PASSES:
            getattr(manager, name)()
        manager.run(library._final_module, builder)
        # An address of this process that is left in the code would keep it out of the cache.
        if any("numba.dynamic" in each.name for each in library._final_module.global_variables):
            in_full()

    library._optimize_functions = lambda module: None
    library._optimize_final_module = optimise


class Pipeline(Compiler):
    """numba's own, but hasty with a function that takes general `Planes`."""

    def define_pipelines(self) -> list[object]:
        state = self.state
        if any(getattr(kind, "general", False) for kind in state.args):
            state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
            state.library.enable_object_caching()
            _hasten(state.library)
        return super().define_pipelines()
