"""Short stencils: a fit on a few nodes around each target, as the rows of a sparse matrix."""
