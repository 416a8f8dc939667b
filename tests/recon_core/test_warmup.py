import subprocess
import sys

UNCOMPILED = """
import sys
from recon_core.warmup import warm_up
warm_up()
for name, module in list(sys.modules.items()):
    for key, value in vars(module).items() if name.startswith("recon_core.") else ():
        if getattr(value, "targetoptions", {}).get("nogil") and not value.targetoptions.get("forceinline"):
            print(key, len(value.signatures))
"""


def test_warming_up_compiles_every_kernel_for_one_signature():
    counts = dict(
        line.split() for line in subprocess.check_output([sys.executable, "-c", UNCOMPILED], text=True).splitlines()
    )
    assert len(counts) > 15
    assert {name: count for name, count in counts.items() if count != "1"} == {}
