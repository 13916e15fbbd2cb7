from streamdido.errors import InputError


class NoSignalError(InputError):
    """A file that holds nothing we use, as opposed to one that is damaged or ambiguous."""
