"""The grid tracker's model as densities, and its constants. docs/sensors.md tells it in words.

    place    a tag rests, or walks at random; in the long run it is at home but for a share OUTSIDE
    reading  y = law(p) + signal map(p) - obstacles(p) + offset
                 + power + scale path_loss(p) - thickness obstacles(p) + slow + lasting + noise
    silence  P(a receiver does not hear) = DEAF + (1 - DEAF) P(its y < the weakest that is heard)

The chain of places takes each reading for what it adds to a slow error's average. An error that
lasts adds up in that chain, though it should count once. So an estimate mixes the chain with the
exact posterior of the tag's present stay, in which such errors and all priors count once. On a
walk, the stay's weight is the share of the errors' variance that lasts.
"""

# The grid.
CELLS_APART, FEWEST_CELLS_APART = 10.0, 6.0
"""Between neighbouring receivers. An error is seldom below a fifth of that distance."""
MOST_CELLS, PATCH_CELLS, PATCH_STRIDE = 44, 36, 9
"""Along a side. A larger site is covered by patches, which follow the receivers that hear a tag."""
OUTER_CELLS, OUTER_GROWTH = 5, 1.7
"""Ever wider cells on each side hold "outside"."""
LAYER = 1.0
"""In metres: between heights in three dimensions, and beyond the highest and lowest receiver."""
LONE_LEVEL, UNLISTED_LEVEL = -75.0, -125.0
"""In dBm. Where receivers give no scale, they are taken to be as far apart as these levels are."""
MOST_RECEIVERS = 48
"""That a track remembers, and whose silence counts in a patch."""

# Where tags are.
MARGIN, LEAST_MARGIN = 0.02, 0.5
"""Home is the receivers' box and this much more, as a share and in metres: they hang on walls."""
ROOMS_COVER = 0.5
"""Zones that fill this much of the receivers' hull are the rooms of a building, and are home."""
OUTSIDE, OUTSIDE_REACH = 0.25, 0.7
"""The share of the time that a tag is elsewhere, and the scale of how far, in home's size."""
ROOMS_LEAVE = 0.5
"""Rooms say where home ends and what is in the way. They leave this much of that share, and of the
variance of the errors that last."""
NEARBY = 0.5
"""On a large site, tags are where receivers are dense. Where those are not listed, a tag is likely
within this share of their distance of the ones that hear it."""
CORE = 0.1
"""There the posterior has long tails, so cells count ever less in the estimate as they lie further
from it than this share of that distance."""

# How they move.
REST_TIME, WALK_TIME = 100.0, 40.0
"""In seconds: about how long each lasts. The tails are heavy."""
STRIDE_TIME = 6.0
"""In seconds. A walk spreads as if it kept its velocity this long between readings."""
COURSE_TIME = 10.0
"""A motion that is damped more slowly than this keeps a course: each axis has three velocities."""
HURRY = 0.15
"""The share of walks that are `adaptation` times as fast, and keep no course."""
STAIRS_TIME, CLIMB = 30.0, 0.3
"""Seconds of walking for a change of floor; and in three dimensions, vertical over level speed."""
JUMP_RATE, MOST_JUMP = 1e-5, 1e-3
"""Each second a tag may turn up anywhere, so that no track is lost for good."""

# What receivers read.
NEAR_FIELD = 0.7
"""In metres: within this, the body and the antenna's pattern matter more than the distance."""
PIVOT = 0.6
"""The scale of the path loss turns about this share of the distance between receivers."""
THICKNESS_ERROR, OBSTACLE_ERROR = 0.5, 0.25
"""Relative deviations of the loss in walls and slabs: of all together, and of each path's."""
OFFSET_ERROR = 1.5
"""In dB: how much receivers of one make differ. A track learns it as its tag moves."""
TAIL, STAY_TAIL = 20.0, 10.0
"""Degrees of freedom of a reading's error, and of the variance that a stay's errors share."""
DEAF, LOST = 0.05, 0.35
"""The chance that a receiver is off or shadowed, and that one transmission fails to reach it."""
FADING = 6.0
"""In dB. A receiver that is silent again and again is this much below the weakest that is not."""
MISSED = 3.0
"""A receiver is silent once it has missed this many of the track's usual intervals."""
TOGETHER, RARE = 5.0, 30.0
"""In seconds. A step this long, so long after the last, holds all that one transmission gives."""
SHORTEST_STAY = 2.5
"""In seconds: readings this close together are from one place even on a walk."""
LONGEST_STAY = 8.0
"""In a receiver's reports. More would hardly lessen the errors, and would hide a slow move."""
RESTING_STAY = 0.8
"""The stay's weight in the estimate of a tag at rest. The chain adds where the tag came from."""
ELSEWHERE, BEYOND_DOUBT = 0.3, 0.5
"""A tag is at a new place beyond these shares of the receivers' distance, and of its own error."""
STRENGTH, LEAST_FACTOR, MOST_FACTOR = 4.0, 0.15, 2.0
"""The stated errors count as so many degrees of freedom, and are learnt within these factors."""
LESSONS = 30.0
"""How many places a track remembers, in what it learns of its power, the scales, the
errors and how often it is outside."""
SETTLING_READINGS = 3
"""A track is `initialising` until it has had this many."""
MISFIT = 5.0
"""A track is `ambiguous` while even its best cell leaves this squared residual a receiver."""
WILD = 4.0
"""In deviations: a reading further than this from the estimate is reported as an outlier."""
