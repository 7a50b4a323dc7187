"""From quantiles to a fit and its uncertainty."""
