"""Where a track's record keeps what is not a Gaussian. The slots' keys and last steps follow."""

from dbs_core.tracking._tables import KINDS

(
    INDEX,
    STEPS,  # since the start or the last search
    STATUS,
    INNOVATION,
    EFFECTIVE_SHARE,
    DISAGREEMENT,
    ALARM,  # the cumulative sum that detects divergence
    TROUBLE,  # steps that have raised the alarm since it was last silent
    TROUBLE_SINCE,  # the first of them
    CALM,  # steps since it last rose
    SEARCHES,  # since the track was last well
    EVIDENCE,  # log p(this step's readings | the past)
    FIRST_SENSOR,  # the only one heard so far, or -1 once a position can be found
    REPORTS,  # how many reported noises the next mean is over
    USUAL_REPORT,  # their mean log, relative to the sensor's noise
    AGILITY,  # the log of the factor learnt for the motion's noise variance
    TRENDS,  # the recent corrections of the velocity, on each axis
) = range(17)
HIDDEN = TRENDS + 3  # the covariance of the position due to hidden biases, up to 3 by 3
GAINS = HIDDEN + 9  # the log of the factor learnt for each kind's noise variance
SLOTS = GAINS + len(KINDS)
