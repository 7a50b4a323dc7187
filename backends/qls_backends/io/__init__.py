"""From files and stores to columns. It knows nothing of selection."""
