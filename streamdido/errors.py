"""What streamdido raises and warns with when the cause is the user's to mend."""


class InputError(ValueError):
    """A file, setting or value that cannot be used. The message names cause and remedy."""


class InputWarning(UserWarning):
    """Input that was used, but not whole: a truncated file, say."""
