"""Evaluating the patches of a part of a mesh."""
