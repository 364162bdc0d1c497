"""Starting and joining clusters."""
