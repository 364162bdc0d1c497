"""CF axes, longitudes, target grids and metadata."""
