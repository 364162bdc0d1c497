"""Where a field's nodes are and how they join up, found once from the user's object."""
