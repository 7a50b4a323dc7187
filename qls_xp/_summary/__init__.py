"""What is read from the data. It holds no source, so nothing after it can start a pass."""
