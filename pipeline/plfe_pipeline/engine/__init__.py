"""Tiles, halos, task graphs, clusters and the memory plan."""
