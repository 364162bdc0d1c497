"""One record for each file type, and the registry of them."""
