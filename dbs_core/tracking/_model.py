"""The tracker's model as densities, and its constants. docs/sensors.md tells it in words.

    regime   r = the last one, or with probability dt / (dt + switch_time) one of the tag's habits
    motion   dv = -v dt / damping_time(r) + noise(r) dW,  dp = v dt
    drift    db = -b dt / drift_time + drift sqrt(2 / drift_time) dW,  for each sensor
    class    c = the sensor's last, with probability `stickiness`, or else drawn by the shares
    reading  y = (1 + scale) law(p) + offset + b + e,  e ~ N(bias(c), width(c)^2), Cauchy if wild

A track learns the habits, the shares, the stickiness, the offset, the scale, and factors on the
noise and the drift. `site.py` has each kind's starting values. All other constants are here.
"""

from typing import NamedTuple

# The classes of error. The first six are Gaussian.
SOUND, ROUGH, LONG_DETOURS, WILD, CLASSES = 0, 1, (4, 5), 6, 7


class Ladder(NamedTuple):
    """Classes of error. Those with a bias share `blocked`, and the others `outliers`."""

    widths: tuple[float, ...]  # in `noise`
    biases: tuple[float, ...]  # in `blocked_bias`
    splits: tuple[float, ...]  # of their share, the wild class last
    fits: tuple[int, ...]  # whether such a reading still agrees with the track


STATED = Ladder(
    widths=(1, 3.5, 12, 1, 1, 1),
    biases=(0, 0, 0, 1, 4, 16),
    splits=(0, 0.85, 0, 1, 0, 0, 0.15),
    fits=(1, 1, 0, 1, 0, 0, 0),
)
"""What `outliers` and `blocked_bias` mean where they are set."""
LEARNT = STATED._replace(splits=(0, 0.8, 0.1, 0.6, 0.3, 0.1, 0.1))
"""Rungs a factor of four apart blend into one heavy tail, and one long tail of detours."""
FIXES = Ladder(
    widths=(1, 3, 9, 27, 81, 243),
    biases=(0, 0, 0, 0, 0, 0),
    splits=(0, 0.88, 0.1, 0.012, 0.003, 0.001, 0.004),
    fits=(1, 1, 1, 1, 0, 0, 0),
)
"""From open sky to a street canyon. These shares are not learnt: a fix has no other sensor to
gainsay it, so an animal's forays would pass for errors."""

BLOCKED_WIDTH = 0.6
"""The deviation of a detour over its mean, which keeps 95% of detours positive."""
WILD_WIDTH = 10.0
"""In `noise`. A wild reading says nothing, and its density takes over however far out it lies."""
FIRST_FIX_WILD = 0.05
"""A receiver that has just woken often repeats an old fix."""
STICKING_TIME = 15.0
"""Seconds after which the class of a sensor's last reading counts half, as surroundings change.
Fixes further apart than this say little of their noise: any scatter may as well be motion."""
UNCHECKED_FIX = 2.5
"""In `noise`: how far off a fix may be that states no accuracy, until others have checked it."""
MOST_FIX_DRIFT = 1.5
"""In the noise that is learnt. More would take a slow tag for a wandering error."""
REPEAT_DISTANCE, REPEAT_WEIGHT = 0.1, 0.1
"""A poor fix this near the last, in what it states, has the same error, and counts this much."""
MOST_STICKINESS = {"range": 0.7, "position": 0.95}
"""A line of sight lasts, and so does a street canyon. Elsewhere it would only let a track ignore
for good the one sensor that disagrees."""

VELOCITY_NOISE, COURSE_NOISE, VELOCITY_OUTLIERS = 0.3, 0.04, 0.2
"""A receiver's velocity is off by so many m/s, and by this share of the speed: a course is rounded,
and lags in a turn. Filtered and stale ones make for many outliers."""
THROUGH_SLAB = 0.3
"""The odds that a sensor other than a receiver of signal strengths reads through a floor."""
FLOOR_TIME = 600.0
"""In seconds: about how long a tag keeps to a floor."""
FLOOR_EVIDENCE = 5.0
"""The most nats a second, or a step, that readings give one floor over another, as errors last."""

REST = 0.2
"""In seconds: the damping time that marks the regime of rest, in which a tag only creeps."""
BRAKING = 4.0
"""In m/s^2: a tag comes to rest only from a speed that it could have shed since the last step."""
REST_ODDS = 3.0
"""Hindsight holds a tag still only at these odds: a wrong rest costs more than a wrong creep."""
CRUISING_SPEED, CRUISING_STRIDE = 1.0, 3.0
"""In m/s, and in metres a step. Below both, a steady course looks like a wandering error."""

# Priors of what is learnt. A deviation is that of the log of a variance's factor.
NOISE_DEVIATION = 2.0
"""Hardware of one kind differs by about a factor of e."""
FACTOR_DEVIATION = 1.5
"""Of the other factors, which start from better guesses."""
SHARE_STRENGTH, SHARE_FLOOR = 30.0, 0.25
HABIT_STRENGTH, HABIT_FLOOR = 3.0, 0.15
"""The readings and the spells that a prior is worth, and the part of it that always stays: what a
track has not yet seen must remain possible."""
MOST_OUTLIERS, MOST_BLOCKED = 0.3, 0.7
"""Beyond these shares it is the noise that has been misjudged."""
OFFSET_ODDS, SCALE_ODDS = 0.7, 0.05
"""That ranges share an offset, as any uncalibrated antenna does, or a scale, which is rare."""
LEAST_LASTING = 0.03
"""The share of an error's variance that is taken to last, even where none shows. It also covers a
creep too slow to tell from rest."""
LASTING_NOISE = {"range": 1.5, "rssi": 1.5, "bearing": 1.5, "tdoa": 0.25}
"""The noise's variance is at least this many of the errors that last. With less, a track fits a few
sensors exactly and calls the others wild. A time difference is too long as often as too short, so
its blocked paths are among the wide classes, and more would swallow them."""
HOMING = 100.0
"""Detours push a tag away from its sensors, most where these stand in a line. So the more long
ones a track has, the more it is drawn into their box: this many nats a second for each factor of e
in distance, times their share squared."""
STATED_NOISE = 0.5
"""The least share of a stated accuracy that is taken as noise. A receiver's own filter hides the
rest from the residuals, but it is still there."""
BANDS, BAND_WIDTH = 4, 1.2
"""Stated accuracies above a track's usual are checked in bands this wide in logs, so that what is
learnt of 10 m says nothing of 1,000 m."""
USUAL_MEMORY = 200.0
"""In readings: how long the usual accuracy is averaged over."""

# Error bars.
LASTING_BIAS = 1.3
"""Residuals understate a lasting error: the part that looks like a move leaves none."""
LASTING_FIX = 0.7
"""Nothing shows how much of a fix's error lasts, so half of its variance is taken to."""
IN_USE = 5.0
"""Seconds for which a sensor that was heard counts in the geometry."""

# Status.
RIVAL_DISTANCE = 100.0
"""The mean squared distance, in the main mode's deviations, from which a mode is another answer."""
RIVAL_WEIGHT = 0.05
"""Other answers with less than this lie outside a 95% ellipse anyway."""
MISFIT_ALLOWED = 1 / 3
"""Of the readings that usually fit. One bad sensor in four stays below it, and two do not."""
ALARM, ALARM_STEPS, ALARM_SECONDS = 4.0, 3, 0.4
"""The misfits beyond the allowance that start a search, and how long they must have lasted."""
QUIET_STEPS = 3
"""Steps that must fit before a new or lost track is trusted."""
SEARCH_WEIGHT = 0.3
"""The belief, before its readings, that a track which raised the alarm is elsewhere."""

# The effort of inference. These trade time for closeness to the exact posterior.
MOST_REGIMES = 16
MOST_MODES = 32
MERGE_LOSS = 0.15
"""In nats for each unit of weight: two equal Gaussians merge when about a deviation apart."""
SPLIT_CURVATURE, SPLIT_NOISE = 0.03, 0.2
"""A Gaussian splits if its line leaves these shares of the innovation's variance and the noise."""
SPLIT_SIGNAL = 0.002
"""For signal strengths this share of the noise is enough. Their Gaussians stay wide, so a line's
error is the same step after step, and adds up where noise would average out."""
FORK_ODDS = 0.002
"""The least probability for which a verdict on a reading is followed by itself."""
SETTLED = 0.3
"""In deviations: the backward pass ends when no new pseudo-measurement moves its row further."""
MOST_ROUNDS = 8
RERUN_LOSS = 10.0
"""In nats. A second run of the forward filter that explains this much less has gone astray."""
CALM = 2.0
"""In `noise`: if hindsight changes no innovation by more, the forward filter's verdicts stand."""
REVIEW, YOUNG, MEMORY = 16, 64, 512
"""In steps: how often a track learns, until when it starts over to do so, and its memory."""
