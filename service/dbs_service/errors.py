"""The error that a user can mend."""


class UserError(Exception):
    """A mistake in a file, option or setting. The message names the place and the remedy."""
