"""Conservative means of a high order: the arithmetic that keeps each cell's mean."""
