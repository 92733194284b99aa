"""The error that a command reports as a message instead of a traceback."""


class InputError(Exception):
    """A file or an option cannot be used. The message names the cause and the remedy."""
