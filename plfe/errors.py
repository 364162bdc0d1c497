"""What plfe raises and warns with."""


class InputError(ValueError):
    """The caller's input cannot be used. The message names the cause and the fix.

    Examples
    --------
    >>> import plfe
    >>> try:
    ...     plfe.open_dataset("absent.nc")
    ... except plfe.InputError as error:
    ...     print("absent.nc" in str(error))
    True
    """


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that one of plfe's extras installs."""


class PlfeWarning(UserWarning):
    """The result is usable, but not quite what was asked for.

    Examples
    --------
    A pipeline that must not go on after a warning can turn plfe's into errors:

    >>> import warnings
    >>> import plfe
    >>> with warnings.catch_warnings(action="error", category=plfe.PlfeWarning):
    ...     fine = plfe.regrid(plfe.demo_ocean(), refine=2)
    """
