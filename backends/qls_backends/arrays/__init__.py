"""Array libraries: each one's namespace, special functions, draws and loops."""
