"""The overlapping patches of an analysis, which fade into each other."""
