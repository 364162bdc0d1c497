"""Evaluation of a masked, gridded field through its patches."""
