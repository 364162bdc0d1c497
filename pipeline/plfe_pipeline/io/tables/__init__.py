"""Tables of points and observations."""
