"""Readers, the resumable writer and stored formats."""
