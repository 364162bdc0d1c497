"""What the views draw with: maps, pictures and widgets."""
