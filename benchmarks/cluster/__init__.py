"""The cluster on loopback: faults, and what a large one would need."""
