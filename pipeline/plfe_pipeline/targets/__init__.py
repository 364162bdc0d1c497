"""Where values are wanted: on a grid, or at the rows of a table."""
