"""What lies where in a NetCDF file, so that values are read and written without the library."""
