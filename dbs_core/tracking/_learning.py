"""What a track learns as it goes: how noisy its sensors are, and how sharply it moves."""

import math

from dbs_core._arrays import Floats
from dbs_core._extrinsic.modes import DROPPED
from dbs_core._extrinsic.workspace import Work
from dbs_core._jit import kernel
from dbs_core.tracking import _notes as note
from dbs_core.tracking._tables import Tables

_OUTLIER = 12.0  # A normalised innovation squared.
_NOISE_RATE = 0.02
_AGILITY_RATE = 0.15
_STRONGEST = 10.0  # The most that one step's corrections count for.


@kernel
def bound_gain(gain: float, adaptation: float) -> float:
    """Limit the log of a variance's factor. It falls only half as far, as errors are correlated."""
    return min(max(gain, -math.log(adaptation)), 2.0 * math.log(adaptation))


@kernel
def learn_noise(work: Work, tables: Tables, notes: Floats) -> None:
    """Move each kind's noise up the likelihood of the innovations, faster on a young track."""
    rate = max(_NOISE_RATE, 1.0 / (10.0 + notes[note.STEPS]))
    for i in range(work.control[0]["rows"]):
        sensor, score = tables.sensors[tables.heard[i]["sensor"]], 0.0
        if sensor["adaptation"] == 1.0:
            continue
        at = note.GAINS + sensor["kind"]
        troubled = notes[note.ALARM] > 0.0 or notes[at] < 0.0
        for p in range(work.control[0]["pieces"]):
            if work.pieces[p]["mode"] != DROPPED:
                weight, line = work.pieces[p]["weight"], work.lines[p, i]
                score += weight * _noise_score(line["surprise"], line["noise_share"], troubled)
        notes[at] = bound_gain(notes[at] + rate * score, sensor["adaptation"])


@kernel
def _noise_score(surprise: float, noise_share: float, troubled: bool) -> float:
    """The slope of the log-likelihood in the log of the noise, made robust.

    Outliers raise the noise beyond the stated one only while there are enough to raise the alarm,
    so one bad sensor does not blunt the rest. They count even where the noise is a small share of
    the innovation.
    """
    if surprise < _OUTLIER:
        return noise_share * (surprise - 1.0)
    return 3.0 * math.sqrt(noise_share) if troubled else 0.0


@kernel
def learn_motion(work: Work, tables: Tables, notes: Floats) -> None:
    """Raise the motion's noise if the velocity's corrections keep one sign, and lower it if not.

    They are uncorrelated when it is right. Correlated errors look the same, so the evidence counts
    for less while the sensors seem better than they should be.
    """
    site, best = tables.site[0], work.control[0]["best"]
    prior, posterior, score = work.priors[best], work.posteriors[best], 0.0
    for a in range(site["dimensions"]):
        v = site["dimensions"] + a
        correction = min(max((posterior[-1, v] - prior[-1, v]) / math.sqrt(prior[v, v]), -2.0), 2.0)
        score += correction * notes[note.TRENDS + a]
        notes[note.TRENDS + a] *= min(posterior[v, v] / prior[v, v], 1.0)
        notes[note.TRENDS + a] += correction
    if score > 0.0:
        kind = tables.sensors[tables.heard[0]["sensor"]]["kind"]
        score = min(score, _STRONGEST) * math.exp(min(notes[note.GAINS + kind], 0.0))
    gain = notes[note.AGILITY] + _AGILITY_RATE * score
    notes[note.AGILITY] = min(max(gain, 0.0), 2.0 * math.log(site["adaptation"]))
