"""Run the paper's experiments again. Prints Markdown tables, and saves them with two plots."""

import argparse
import sys
import time
from pathlib import Path

from benchmarks.paper.plots import save_plots
from benchmarks.paper.report import report
from benchmarks.paper.studies import QUICK, Size, run_studies


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few short runs, to see it work")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("benchmarks/results/paper"),
        help="default: %(default)s",
    )
    options = parser.parse_args(arguments)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.output}: {error.strerror}")
    found = run_studies(QUICK if options.quick else Size())
    tables, path = report(found), options.output / "tables.md"
    print(tables)
    path.write_text(tables, encoding="utf-8")
    saved = ", ".join(map(str, [path, *save_plots(found, options.output)]))
    print(f"Saved {saved} after {time.process_time():.0f} s of CPU time.", file=sys.stderr)


if __name__ == "__main__":
    main()
