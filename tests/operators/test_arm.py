"""The kernels hold nothing that LLVM cannot turn into code for 64-bit Arm."""

import subprocess
import sys

import pytest
from llvmlite import binding

TRIPLE = "aarch64-unknown-linux-gnu"

# In a process of its own, since LLVM aborts at what it cannot translate.
SCRIPT = f"""
import gc
import numpy as np, bandmorph as bm
from llvmlite import binding
from bandmorph.operators.kernels.support import compiler, tuning

random = np.random.default_rng(0)
with tuning.only("tuned"):
    for bands, dtype in (3, "uint8"), (13, "uint16"):
        image = random.integers(0, 200, (bands, 20, 70)).astype(dtype)
        bm.asf(image, nodata=0), bm.median(image), bm.median(image, 15)
    classes = (image[0] // 50).astype("uint8")
    bm.label(classes), bm.majority(classes), bm.distance(classes > 0), bm.segment(image)

binding.initialize_all_targets()
binding.initialize_all_asmprinters()
machine = binding.Target.from_triple("{TRIPLE}").create_target_machine(opt=1)
for kernel in [each for each in gc.get_objects() if type(each) is compiler._Kernel]:
    for compiled in kernel.dispatcher.overloads.values():
        # The backend for x86 has by now rewritten numba's counting of references.
        text = str(compiled.library._get_module_for_linking()).replace("llvm.x86.atomic", "count")
        assert "llvm.x86" not in text, kernel.__name__
        module = binding.parse_assembly(text.replace(" immarg", ""))
        module.triple, module.data_layout = "{TRIPLE}", str(machine.target_data)
        print(kernel.__name__, ".16b" in machine.emit_assembly(module))
"""


@pytest.mark.slow
def test_llvm_turns_the_vector_kernels_into_neon_code():
    binding.initialize_all_targets()
    try:
        binding.Target.from_triple(TRIPLE)
    except RuntimeError:
        pytest.skip("this llvmlite has no AArch64 target")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("True") >= 10
