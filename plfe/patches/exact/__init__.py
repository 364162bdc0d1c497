"""The patches of a domain with an exact boundary."""
