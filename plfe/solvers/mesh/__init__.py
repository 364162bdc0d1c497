"""The patch solver for meshes: kriging on the sites that a patch's water joins."""
