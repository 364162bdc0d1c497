"""Tables of points: their columns, numbers, dates and positions."""
