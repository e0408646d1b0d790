"""Tracking tags among sensors: the built-in models of the service."""
