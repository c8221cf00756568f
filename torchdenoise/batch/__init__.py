"""Many channels and long recordings, in one process or on a Dask cluster."""
