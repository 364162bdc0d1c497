"""The CF conventions: what names and attributes mean, and which of them a result keeps."""
