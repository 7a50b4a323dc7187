"""Results on their way out: text, data frames and files. It knows no statistics."""
