"""Errors that are told to the user as a sentence, without a traceback."""


class Failure(Exception):
    """Something failed at run time. The message says what to do. Exit status 1."""


class Mistake(Exception):
    """Bad usage or configuration. The message says what to change. Exit status 2."""
