"""The long-running service on one machine. `service.py` puts the parts together."""
