"""What is wrong with a sample, and the cure."""
