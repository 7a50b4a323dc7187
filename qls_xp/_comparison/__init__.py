"""The ranking of families, the verdict and the report."""
