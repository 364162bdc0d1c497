"""The completion of a window that has land in it."""
