"""What the service shows over HTTP: probes, metrics and the live view."""
