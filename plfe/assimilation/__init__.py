"""Local optimal interpolation and the LETKF, on arrays.

Every distance here is in units of the method's own length: the length scale of optimal
interpolation, or the support of the LETKF's taper.
"""
