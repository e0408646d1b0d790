"""The library against exact answers, and on the speed workload."""
