"""Cutting an evaluation into tiles that each read a small part of the source."""
