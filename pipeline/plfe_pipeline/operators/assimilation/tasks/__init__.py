"""The tasks of an analysis, each with only the observations that can reach it."""
