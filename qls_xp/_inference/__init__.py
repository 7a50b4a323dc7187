"""Replicates, tests, the bootstrap, efficiency and influence."""
