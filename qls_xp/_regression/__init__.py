"""A location and a scale that depend on covariates."""
