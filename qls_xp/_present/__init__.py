"""Results on their way out: text, HTML, data frames and files. It knows no statistics."""
