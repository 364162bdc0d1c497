"""The rows of a table, placed on a background and compared with it."""
