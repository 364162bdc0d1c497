"""Domains, grids in index space, and the patch graphs of both."""
