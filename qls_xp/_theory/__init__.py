"""Efficiency and influence, which need no data."""
