"""The solver for a whole window of a grid."""
