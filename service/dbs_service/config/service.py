"""Connections and state."""

from dbs_service.config._section import Section


class MqttSection(Section, frozen=True):
    """A table of the config."""


class HttpSection(Section, frozen=True):
    """A table of the config."""


class StateSection(Section, frozen=True):
    """A table of the config."""
