"""The one patch table, and how a grid, a domain or an analysis is cut into it."""
