"""Cutting the work on a mesh into tiles, each with only the sites that it needs."""
