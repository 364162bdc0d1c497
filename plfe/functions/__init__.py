"""Approximation of a function that can be sampled anywhere in an exact domain."""
