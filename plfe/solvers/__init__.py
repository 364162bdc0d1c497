"""One solver for each kind of patch."""
