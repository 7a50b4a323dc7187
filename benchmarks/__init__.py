"""The timing harness, and the reproduction of the paper."""
