"""Local optimal interpolation and the ensemble methods, on arrays.

Every distance here is in units of the method's own length: the length scale of optimal
interpolation, or the support of an ensemble's taper.
"""
