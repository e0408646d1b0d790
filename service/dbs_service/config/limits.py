"""Limits on what is accepted."""

from dbs_service.config._section import Count, Section


class LimitsSection(Section, frozen=True):
    """What lies past a limit is refused and counted.

    `batch` counts the readings of one message, and `id_length` the characters of a track's or a
    sensor's name. `tracks` holds for each process that runs tracks.
    """

    payload_bytes: Count = 1_048_576
    nesting: Count = 32
    batch: Count = 10_000
    id_length: Count = 256
    tracks: Count = 20_000
    readings_per_step: Count = 1000
