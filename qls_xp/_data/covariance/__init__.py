"""The covariance of the shares below the quantiles, and replicates of them."""
