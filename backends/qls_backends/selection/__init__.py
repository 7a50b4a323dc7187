"""Exact order statistics by narrowing. docs/architecture.md describes the algorithm."""
