"""Running a graph in bounded waves, on any of Dask's schedulers."""
