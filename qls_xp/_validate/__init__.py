"""Replicates, tests, the bootstrap and the ranking of families."""
