"""The error bars that users get: `init`'s config, on random sites whose errors are not the model's.

Errors are biased, depend on the place or last for a while, and are now and then wild.
"""

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from dbs_service.cli import application
from dbs_service.config.load import load_config
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.support.engine import EPOCH, filtered, from_file, smoothed

HOME = Frame(48.0, 11.0)
ANCHORS, STEPS, SITES = 6, 300, 8
ELLIPSE_95 = 5.991
# Seconds between readings, the site's side in metres, and the tag's speed.
SCENES = {
    **dict.fromkeys(("range", "tdoa", "bearing", "position"), (0.1, 20.0, 1.2)),
    "rssi": (1.0, 12.0, 0.4),
    "gnss": (1.0, 600.0, 10.0),
}


def lasting(rng, shape, steps):
    """Errors of deviation 1 that forget themselves in so many steps."""
    kept = np.exp(-1 / steps)
    start = kept * rng.normal(size=(1, shape[1]))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=shape), 0, start)[0]


def by_place(rng, path, metres):
    """For each anchor, errors of deviation 1 that change over so many metres."""
    waves, phases = rng.normal(0, 1 / metres, (2, 16 * ANCHORS)), rng.uniform(0, 7, 16 * ANCHORS)
    return np.cos(path @ waves + phases).reshape(-1, ANCHORS, 16).sum(axis=2) / np.sqrt(8)


def rough(rng, shape):
    """White errors of deviation 1, of which one in fifty is ten times as large."""
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.02, 10, 1)


def measured(kind, rng, path, anchors):
    lines = np.dstack((path[:, None] - anchors[:, :2], np.tile(1 - anchors[:, 2], (STEPS, 1))))
    distances, shape, level = np.linalg.norm(lines, axis=2), lines.shape[:2], rng.uniform(0.6, 1.5)
    if kind == "rssi":
        law = rng.normal(-62, 5) + rng.normal(0, 2, ANCHORS) - 23 * np.log10(distances)
        fading = 5 * np.log10(rng.exponential(size=shape))
        return np.round(law + level * (3 * by_place(rng, path, 2) + fading))
    if kind == "bearing":
        errors = rng.normal(0, 0.01, ANCHORS) + 0.015 * by_place(rng, path, 3)
        return np.arctan2(lines[..., 1], lines[..., 0]) + level * (
            errors + 0.04 * rough(rng, shape)
        )
    blocked = (lasting(rng, shape, 20) > 1.5) * rng.exponential(0.4, shape)
    errors = rng.normal(0, 0.03, ANCHORS) + 0.03 * by_place(rng, path, 3) + 0.07 * rough(rng, shape)
    ranges = distances + rng.uniform(0, 0.3) + level * errors + blocked
    return ranges if kind == "range" else ranges - ranges[:, :1]


def simulate(kind, seed, folder):
    """The options of `init`, the readings, and the tag's true path."""
    rng, (gap, side, speed) = np.random.default_rng([seed, *kind.encode()]), SCENES[kind]
    times = EPOCH + gap * np.arange(STEPS)
    travelled = np.cumsum(gap * speed * np.clip(1 + lasting(rng, (STEPS, 1), 80), 0, 1.3))
    travelled = np.convolve(np.pad(travelled, 5, "edge"), np.ones(11) / 11, "valid")
    phases = np.outer(travelled, rng.uniform(0.5, 1, 2)) / (0.4 * side) + rng.uniform(0, 7, 2)
    path = 0.4 * side * np.sin(phases)
    if kind == "position":
        fixes = path + 0.15 * rough(rng, path.shape) + 0.05 * lasting(rng, path.shape, 20)
        rows = zip(times.tolist(), fixes.tolist(), strict=True)
        return [], [Reading(t, "uwb", x=x, y=y) for t, (x, y) in rows], path
    if kind == "gnss":
        errors = 2 * lasting(rng, path.shape, 60) + 0.8 * rough(rng, path.shape)
        rows = zip(times.tolist(), HOME.places(path + errors).tolist(), strict=True)
        readings = [Reading(t, "gps", lat=lat, lon=lon) for t, (lat, lon) in rows]
        return ["--origin", "48,11"], readings, path
    turns = 2 * np.pi * (np.arange(ANCHORS) + rng.uniform(0.2, 0.8, ANCHORS)) / ANCHORS
    rim = np.column_stack((np.cos(turns), np.sin(turns)))
    rim *= side / 2 / np.abs(rim).max(axis=1, keepdims=True)
    anchors = np.column_stack((rim, rng.uniform(1.5, 3, ANCHORS)))
    rows = (f"S{i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(anchors))
    (folder / "sensors.csv").write_text("sensor,x,y,z\n" + "".join(rows))
    readings = [
        Reading(t, f"S{i}", values[i])
        for t, values in zip(
            times.tolist(), measured(kind, rng, path, anchors).tolist(), strict=True
        )
        for i in range(kind == "tdoa", ANCHORS)
    ]
    return ["--sensors", str(folder / "sensors.csv"), "--height", "1"], readings, path


def squared_deviations(estimates, path, gap):
    rows = [(e.t, e.x, e.y, e.cov_xx, e.cov_xy, e.cov_yy) for e in estimates]
    t, x, y, xx, xy, yy = np.array(rows).T
    east, north = (np.interp(t - EPOCH, gap * np.arange(STEPS), axis) for axis in path.T)
    x, y = x - east, y - north
    return (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)


@pytest.mark.parametrize("kind", SCENES)
def test_the_ellipses_hold_the_truth_and_are_not_far_too_wide(kind, tmp_path):
    squares = {filtered: [], smoothed: []}
    for seed in range(SITES):
        options, readings, path = simulate(kind, seed, tmp_path)
        site = tmp_path / f"{seed}.toml"
        done = CliRunner().invoke(
            application(["init"]), ["init", "--kind", kind, *options, "-o", str(site)]
        )
        assert done.exit_code == 0, done.output
        outputs = from_file(load_config(site), readings)
        for which, found in squares.items():
            found.append(squared_deviations(which(outputs), path, SCENES[kind][0]))
    for found in map(np.concatenate, squares.values()):
        assert np.mean(found < ELLIPSE_95) > 0.85
        assert (
            np.median(found) > 1.386 / 3**2
        )  # The usual median, were the bars three times too wide.
