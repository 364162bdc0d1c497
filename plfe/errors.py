"""What plfe raises and warns with."""


class InputError(ValueError):
    """The caller's input cannot be used. The message names the cause and the fix."""


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that one of plfe's extras installs."""


class PlfeWarning(UserWarning):
    """The result is usable, but not quite what was asked for."""
