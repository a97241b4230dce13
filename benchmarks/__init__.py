"""One script for each published table. Run them from the clone: ``python -m benchmarks.cutest``."""
