"""Sketches: histograms of a fixed size that merge exactly."""
