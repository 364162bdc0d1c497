"""Regridding as a sparse matrix: of short stencils or of cell means, and its files."""
