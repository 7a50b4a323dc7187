"""How a sample was recorded, and so which levels and quantiles it shows."""
