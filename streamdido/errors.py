"""What streamdido raises and warns with when the cause is the user's to mend."""


class InputError(ValueError):
    """A file, setting or value that cannot be used. The message names cause and remedy."""


class NoSignalError(InputError):
    """A file that holds nothing we use, as opposed to one that is damaged or ambiguous."""


class InputWarning(UserWarning):
    """Input that was used in part, such as a truncated file, or an answer to be wary of."""
