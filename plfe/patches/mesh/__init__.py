"""The patches of a mesh. They grow along its links, so they follow its water and its elements."""
