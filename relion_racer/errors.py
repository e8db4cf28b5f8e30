"""The failures that are reported to the user as one line, without a traceback."""


class RacerError(Exception):
    """Something the user can mend. The message names the cause and the remedy."""


class UnreadableImageError(RacerError):
    """An image file cannot be used; `--skip_bad` carries on past it."""
