"""Files, stores and chunk sources as streams."""
