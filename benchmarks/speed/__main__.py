"""python -m benchmarks.speed [--quick] prints its tables as Markdown. Run it alone."""

import argparse
from collections.abc import Callable
from functools import partial

from benchmarks.library.speed import own_model
from benchmarks.speed import ours, peers
from benchmarks.speed.workload import LAG, STEP, Entry, Run, Workload, race, rmse, workload

GTSAM, PARTICLE_FILTER = "GTSAM, constant velocity", "Stone Soup, particle filter"
PEERS = {
    GTSAM: partial(peers.gtsam_smoother, constant_velocity=True),
    "GTSAM, random walk": peers.gtsam_smoother,
    PARTICLE_FILTER: peers.stonesoup_particles,
    "Stone Soup, EKF + RTS": peers.stonesoup_smoother,
    "FilterPy, EKF": peers.filterpy_filter,
}
MOTIONS = (0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1.0)


def tuned(peer: Callable[[Workload, float], Run], data: Workload) -> Entry:
    """The peer with the motion noise that suits this data best."""
    trial = data.first(500)
    motion = min(MOTIONS, key=lambda motion: rmse(peer(trial, motion)(), trial))
    return Entry(partial(peer, motion=motion), data)


def against_peers(steps: int, repeats: int) -> None:
    data = workload(steps)
    entries = {
        "dbsmooth, engine": Entry(ours.engine, data),
        "dbsmooth, told the noise and the motion": tuned(ours.told, data),
        "dbsmooth, a backward pass at every step": Entry(partial(ours.engine, period=STEP), data),
        "dbsmooth, a user's own model": tuned(own_model, data),
        **{name: tuned(peer, data) for name, peer in PEERS.items()},
    }
    figures = race(entries, repeats)
    figures["`dbsmooth smooth`, file to file"] = ours.command(workload(50 * steps), min(repeats, 4))
    print("| | µs a step | speed over GTSAM's | over the particle filter's | RMSE, m |")
    print("|---|--:|--:|--:|--:|")
    for name in sorted(figures, key=lambda name: name in PEERS):
        cost, error = figures[name]
        ratios = (f"{figures[peer].microseconds / cost:.3g}" for peer in (GTSAM, PARTICLE_FILTER))
        print(f"| {name} | {cost:.1f} | {' | '.join(ratios)} | {error:.3f} |")


def growth(steps: int, repeats: int) -> None:
    data, short = workload(steps), workload(max(steps // 5, 60))
    entries = {
        "default": Entry(ours.engine, data),
        "2,560 particles": Entry(partial(ours.engine, particles=2560), data),
        "a 20 s lag": Entry(partial(ours.engine, lag=10 * LAG), data),
        "40 sensors, 4 heard": Entry(partial(ours.engine, unheard=36), data),
        "40 sensors, all heard": Entry(ours.engine, workload(steps, anchors=40)),
        "signal strengths": Entry(ours.signals, short),
        **{
            f"{tracks:,} tracks": Entry(partial(ours.engine, tracks=tracks), short, tracks)
            for tracks in (steps // 300, steps // 30, steps // 3)
        },
    }
    figures = race(entries, min(repeats, 3))
    print("| | µs a step and track | over the default | RMSE, m |\n|---|--:|--:|--:|")
    for name, (cost, error) in figures.items():
        print(
            f"| {name} | {cost:.1f} | {cost / figures['default'].microseconds:.2f} | {error:.3f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    size = (300, 1) if parser.parse_args().quick else (3000, 4)
    against_peers(*size)
    print()
    growth(*size)


if __name__ == "__main__":
    main()
