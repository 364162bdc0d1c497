"""The patches of a masked grid, in index space."""
