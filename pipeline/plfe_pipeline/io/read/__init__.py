"""Opening fields and tables of points, whatever their format."""
