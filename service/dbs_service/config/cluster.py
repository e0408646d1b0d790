"""The cluster."""

from dbs_service.config._section import Section


class ClusterSection(Section, frozen=True):
    """A table of the config."""
