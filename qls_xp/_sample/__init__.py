"""What is read from the data: levels, quantiles, counts, and how they were recorded."""
