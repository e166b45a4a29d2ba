"""What aestan raises and warns with."""


class AestanError(Exception):
    """A failure that the message explains. The command line exits with status 1."""


class InputError(AestanError, ValueError):
    """Bad input. The message names the file, the cause and the remedy. Exit status 2."""


class AestanWarning(UserWarning):
    """The draws are approximate, incomplete or doubtful."""
