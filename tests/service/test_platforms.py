"""What works where uvloop, or all of POSIX, is missing."""

import subprocess
import sys

from benchmarks import traffic


def dbsmooth_without(modules, *arguments):
    code = f"import sys; sys.modules.update(dict.fromkeys({modules})); import dbs_service.cli as c"
    command = [sys.executable, "-c", f"{code}; c.main()", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_runs_without_uvloop():
    assert "smoothed" in dbsmooth_without(["uvloop"], "demo", "--duration", 1).lower()


def test_the_commands_on_files_need_neither_uvloop_nor_the_service(site, tmp_path):
    rows = (f"{r.t},tag0,{r.sensor},{r.value}\n" for _, step in traffic.steps(1, 9) for r in step)
    (readings := tmp_path / "readings.csv").write_text("t,track,sensor,value\n" + "".join(rows))
    absent, tracks = ["uvloop", "dbs_service.folders", "dbs_service.metrics"], tmp_path / "out.csv"
    assert "score" in dbsmooth_without(absent, "--help")
    assert "is valid" in dbsmooth_without(absent, "check", site)
    dbsmooth_without(absent, "smooth", site, readings, "-o", tracks)
    assert len(tracks.read_text().splitlines()) == 1 + 9
