"""The live view."""

from dbs_service.config._section import Section


class ViewSection(Section, frozen=True):
    """A table of the config."""
