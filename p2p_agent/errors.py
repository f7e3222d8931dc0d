"""The failures that a user sees as a message instead of a traceback."""


class InputError(Exception):
    """Something the user gave is wrong. The message names the file, the place and the cause."""

    exit_code = 2


class RunError(Exception):
    """The input was fine, but the run could not go on."""

    exit_code = 1


class Refusal(InputError):
    """It follows from what all sites know, so each raises it, and its message may leave them."""


class TooFewSites(RunError):
    """As a refusal, but the run can go on once more sites have come."""
