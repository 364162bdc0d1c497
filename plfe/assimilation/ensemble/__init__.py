"""The ensemble transform, on which the LETKF and EnOI both rest."""
