"""The failures that are reported to the user as one line, without a traceback."""


class RacerError(Exception):
    """Something the user can mend."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return ". ".join(filter(None, self.args))


class UnreadableImageError(RacerError):
    """An image file cannot be used; `--skip_bad` carries on past it."""


class DirectoryInUseError(RacerError):
    """The job directory holds an input, another job's files or a running job. So nothing in it may be changed."""


def one_line(text: object) -> str:
    """`text` with line breaks, control characters and undecodable bytes spelled out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))
