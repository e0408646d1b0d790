"""What a connection raises."""

from dbs_service.errors import UserError


class BrokerError(UserError):
    """The broker cannot be reached, has refused us, or has gone."""


class Stalled(BrokerError):
    """We have hung up, as messages had stopped moving over a connection that was still open."""
