"""Lazy arrays made of tiles, and what determines their values."""
