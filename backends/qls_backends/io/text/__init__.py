"""Tables as people write them: their dialect, their layout and their numbers."""
