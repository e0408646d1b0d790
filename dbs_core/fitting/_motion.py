"""What a fit offers for a motion that tracks do not learn. It must go on serving a fast walk."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dbs_core.fitting._selection import Selection
from dbs_core.fitting.walks import Walk
from dbs_core.tracking._grid.model import COURSE_TIME
from dbs_core.tracking._grid.walking import speed_of
from dbs_core.tracking.site import Motion, Site

_NOTCH, _MOST_TURNS = 1.5, 2
_BRISK = 2.2  # A brisk walk, over the deviation of the velocity that the given motion expects.
_HORIZON = 2.0  # Seconds over which speeds are measured, past a surveyed path's jitter.
_SLOWEST = 0.05  # In m/s. A survey of a tag at rest says nothing about motion.
_LEAST_SECONDS = 120.0
_LEAST_COVERAGE = 0.9


def offer_motion(chosen: Selection, walks: Sequence[Walk]) -> None:
    """Tags that keep a course; then slower ones, or else faster.

    A course or a lower speed needs some minutes of walking. It must also leave those walks,
    replayed at a brisk pace, no worse than the given site does, and within their error bars.
    """
    before, given, speed = chosen.sites, chosen.given[0].motion, _speed(walks)
    if given.ladder or speed < _SLOWEST:  # On a ladder, each track learns its own motion.
        return
    factor = max(round(_BRISK * speed_of(given) / speed), 1)
    fast = chosen.held_out.in_context(walks).hastened(factor)

    def moving(motion: Motion) -> list[Site]:
        return [replace(site, motion=motion) for site in before]

    steady = _on_a_course(given)
    is_long = sum(walk.times[-1] - walk.times[0] for walk in walks) >= _LEAST_SECONDS
    for turn in range(_MOST_TURNS + 1) if is_long else ():
        slower = _NOTCH**turn  # A tag in a hurry still goes as fast as was given.
        sites = moving(replace(steady, noise=steady.noise / slower, adaptation=slower))
        rmse, coverage = fast.misses(sites).figures
        if rmse > fast.misses(chosen.given).figures.rmse or coverage < _LEAST_COVERAGE:
            break
        chosen.offer("motion", sites)
    for turn in range(1, _MOST_TURNS + 1) if chosen.sites is before else ():
        if not chosen.offer("motion", moving(replace(given, noise=given.noise * _NOTCH**turn))):
            break


def _on_a_course(motion: Motion) -> Motion:
    """As fast as it was, but slower to change its direction."""
    if motion.damping_time >= COURSE_TIME:
        return motion
    steady = replace(motion, damping_time=2.0 * COURSE_TIME)
    return replace(steady, noise=steady.noise * speed_of(motion) / speed_of(steady))


def _speed(walks: Sequence[Walk]) -> float:
    """What the tags' true speed passes a quarter of the time."""
    now, then = (
        np.concatenate([walk.true_places(walk.step_times + shift) for walk in walks])
        for shift in (0.0, _HORIZON)
    )
    speeds = np.linalg.norm(then - now, axis=1) / _HORIZON
    speeds = speeds[np.isfinite(speeds)]
    return float(np.quantile(speeds, 0.75)) if len(speeds) else 0.0
