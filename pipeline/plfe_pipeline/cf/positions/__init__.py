"""Finding the positions in a file, and checking them against each other."""
