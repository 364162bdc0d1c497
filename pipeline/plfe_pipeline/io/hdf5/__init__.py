"""The part of HDF5's file format that the NetCDF library writes, as bytes.

It follows the HDF5 File Format Specification, version 3. Anything else raises `Unfamiliar`, and is
left to the library.
"""
