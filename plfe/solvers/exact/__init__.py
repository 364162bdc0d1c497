"""The solvers for the patches of an exact domain."""
