"""Whatever can be swept: memory, a device, chunks and Dask."""
