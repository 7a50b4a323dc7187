"""What every layer uses: checks of arguments, failure codes and text."""
