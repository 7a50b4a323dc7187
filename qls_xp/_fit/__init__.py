"""Fitting a family to a sample as it was recorded: outliers, priors, uncertainty, the result."""
