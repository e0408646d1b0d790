"""What is published."""

from dbs_service.config._section import Section


class OutputSection(Section, frozen=True):
    """A table of the config."""
