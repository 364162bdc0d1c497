"""What release 0.1.0 accepted, computed and stored, which later versions must keep."""
