"""The rectilinear and the curvilinear source."""
