"""Files and foreign objects, each opened as a table or a store."""
