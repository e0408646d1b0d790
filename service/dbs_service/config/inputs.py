"""Where readings come from."""

from dbs_service.config._section import Section


class InputSection(Section, frozen=True):
    """A table of the config."""


class NamesSection(Section, frozen=True):
    """A table of the config."""
