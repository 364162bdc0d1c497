"""Domains, curves, polygons and their areas, and the surfaces that grids lie on."""
