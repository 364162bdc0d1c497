"""`plfe.load`: whatever a `save` method wrote."""

from typing import Any

from plfe_pipeline.io.location import Location, PathLike


def load(path: PathLike) -> Any:
    """Read a saved approximation, or a regridder's weights. No code in either is ever run.

    Parameters
    ----------
    path : str or path
        A path or a URL.

    Returns
    -------
    Approximation or Regridder
        It gives the same values as the one that was saved.

    Examples
    --------
    >>> import plfe
    >>> u = plfe.approximate(lambda x, y: x * y, plfe.Domain.box(0, 0, 1, 1), cells=2)
    >>> u.save("product.zarr", overwrite=True)
    >>> round(plfe.load("product.zarr").integral(), 9)
    0.25
    """
    from plfe_pipeline.io.formats.registry import format_of
    from plfe_pipeline.io.formats.zarr import ZARR

    if format_of(Location.of(path)) is not ZARR:
        from plfe_pipeline.api.regridder import load_regridder

        return load_regridder(path)
    from plfe_pipeline.io.approximations import read_approximation
    from plfe_pipeline.operators.functions.approximation import Approximation

    return Approximation(*read_approximation(path))
