"""The life of a track."""

from dbs_service.config._section import Section


class TracksSection(Section, frozen=True):
    """A table of the config."""
