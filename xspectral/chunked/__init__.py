"""The only place that builds dask graphs. Dask is imported on first use."""
