"""The scripts of the image, run without Docker."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[2] / "deploy/docker"
PROGRAM = """
from dbs_core._jit import kernel

@kernel
def double(x):
    return 2 * x

double(1.0)
print("cached" if double.whole.stats.cache_hits else "compiled")
"""


def test_baked_kernels_load_from_a_copy_also_on_a_plainer_cpu(tmp_path):
    script = Path(shutil.copy(SCRIPTS / "kernels.sh", tmp_path))
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "tmp").mkdir()

    def kernels(mode):
        command = ["sh", script, mode, sys.executable, tmp_path / "program.py"]
        environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
        return set(subprocess.check_output(command, env=environment, text=True).split())

    assert kernels("bake") == {"compiled"}
    assert kernels("run") == {"cached"}
    assert list((tmp_path / "tmp").rglob("*.nbc"))
    (tmp_path / "cpuinfo").write_text("flags: sse2 avx\n")
    script.write_text(script.read_text().replace("/proc/cpuinfo", str(tmp_path / "cpuinfo")))
    for baked in (tmp_path / "kernels").glob("x86-64-v3/*"):
        shutil.rmtree(baked)
    assert kernels("run") == {"cached"}
