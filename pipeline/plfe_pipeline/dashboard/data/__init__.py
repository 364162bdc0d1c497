"""The data on show, read no more finely than a screen needs."""
