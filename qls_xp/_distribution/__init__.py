"""Laws, the wrappers that change them, and what users ask of any distribution."""
