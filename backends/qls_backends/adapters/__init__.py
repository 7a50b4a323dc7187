"""pandas, Polars, Arrow, xarray and units: values out, and labels aligned and kept."""
