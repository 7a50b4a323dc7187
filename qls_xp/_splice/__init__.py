"""A distribution for data that follow no family: the sample's own quantiles, and fitted tails."""
