"""Warnings, progress, threads and records: what every other folder may use."""
