"""The cells around nodes: their edges, their overlaps and their Gauss rules."""
