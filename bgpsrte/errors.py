"""The one exception that reaches a user."""


class Failure(Exception):
    """The job cannot be done. The message names the cause and is printed without a traceback."""
