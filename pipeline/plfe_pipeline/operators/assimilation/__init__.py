"""Data assimilation on labelled grids."""
