"""Break a cluster on loopback, compare it with a single process, and estimate a large one.

Exits with 1 if a smoothed estimate is missing or differs, or a track pauses for over 10 s.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import get_args

from benchmarks.cluster import capacity, faults
from benchmarks.cluster.rig import Rig, Route

_LONGEST_PAUSE = 10.0
_CALM_SECONDS = 3.0


def prove(folder: Path, route: Route, tracks: int) -> bool:
    """Print what each fault did. Gives whether all was well."""
    plan = [faults.add_a_worker, faults.kill_a_worker, faults.freeze_a_worker]
    plan += [
        *[faults.kill_the_ingest] * (route == "ingest"),
        faults.kill_a_node,
        faults.stop_a_worker,
    ]
    with Rig(folder, route) as rig:
        outcome = faults.run(rig, plan, tracks, _CALM_SECONDS)
    print(f"\n{route}: 3 nodes, 2 workers, {rig.partitions} partitions, {tracks} tracks at 10 Hz")
    for fault, pause, partitions in outcome.recoveries:
        print(f"  {fault:16} longest pause {pause:4.1f} s; then partitions {partitions}")
    print(
        f"  {outcome.expected:,} smoothed estimates: {outcome.missing:,} missing, "
        f"{outcome.wrong:,} unlike a single process's, {outcome.repeats:,} repeats "
        f"({outcome.readings_repeated:,} messages were sent twice)",
        flush=True,
    )
    is_prompt = all(each.pause <= _LONGEST_PAUSE for each in outcome.recoveries)
    return is_prompt and not (outcome.missing or outcome.wrong) and outcome.qualities == {1}


def main() -> None:
    """Run the parts that are asked for."""
    parts = [*get_args(Route), "capacity"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="run just this part")
    parser.add_argument("--tracks", type=int, default=32, help="32 reach all 12 partitions")
    parser.add_argument(
        "--load", type=int, default=100, help="tracks added while costs are measured"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the logs")
    options = parser.parse_args()
    is_sound = True
    with tempfile.TemporaryDirectory(prefix="dbsmooth-cluster-") as scratch:
        for part in options.only or parts:
            folder = (options.keep or Path(scratch)).resolve() / part
            if part == "capacity":
                with Rig(folder, "ingest", workers=1) as rig:
                    print("", *capacity.report(capacity.measure(rig, options.load)), sep="\n")
            else:
                is_sound &= prove(folder, part, options.tracks)
    sys.exit(0 if is_sound else "FAILED")


if __name__ == "__main__":
    main()
