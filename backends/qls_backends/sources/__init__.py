"""Samples wherever they lie: memory, a device, Dask, files and stores."""
