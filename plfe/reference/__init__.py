"""One-dimensional Fourier bases, spectra and their SVDs."""
