"""Statistics estimated from the observations, by likelihood."""
