"""Limits on what is accepted."""

from dbs_service.config._section import Section


class LimitsSection(Section, frozen=True):
    """A table of the config."""
