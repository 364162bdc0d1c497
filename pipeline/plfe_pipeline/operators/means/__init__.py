"""Cell means: how a target cuts the source's cells into pieces, and the tiles that sum them."""
