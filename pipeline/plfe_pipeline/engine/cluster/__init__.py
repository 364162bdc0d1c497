"""Describing, starting and joining Dask clusters."""
