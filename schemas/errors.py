"""This module defines the one error that users are meant to see."""


class InputError(ValueError):
    """The input or the usage is bad.

    The message names the place and the cause; commands exit with 2.
    """
