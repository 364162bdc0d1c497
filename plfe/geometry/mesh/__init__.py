"""Unstructured meshes: where their values stand, how those join up, and where a point falls."""
