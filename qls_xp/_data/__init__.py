"""The one way in: a sample, how it was recorded, and the summary that is read from it."""
