"""The life of a track."""

from dbs_service.config._section import NonNegative, Positive, Section


class TracksSection(Section, frozen=True):
    """Times are in seconds.

    A track ends after `idle` without a reading; left out, that follows how often it reports. A
    stamp more than `clock_jump` from its track's time comes from another clock. `grace` is how
    long the network may hold a reading up before its track is taken to have gone quiet.
    """

    idle: Positive | None = None
    clock_jump: Positive = 60.0
    grace: NonNegative = 2.0
