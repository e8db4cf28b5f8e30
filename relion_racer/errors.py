"""The failures that are reported to the user as one line, without a traceback."""


class RacerError(Exception):
    """Something the user can mend. The message names the cause and the remedy."""


class UnreadableImageError(RacerError):
    """An image file cannot be used; `--skip_bad` carries on past it."""


class InputInOutputError(RacerError):
    """The job directory holds an input, so nothing in it may be cleared."""


def one_line(text: object) -> str:
    """`text` with line breaks, control characters and undecodable bytes spelled out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))
