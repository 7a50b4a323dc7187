"""What every layer uses: checks of arguments, levels, text and the names of saved types."""
