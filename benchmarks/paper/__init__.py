"""The paper's numerical results, run again: `python -m benchmarks.paper`."""
