"""Limits that docs/accuracy.md lists as not reached. Any other failure of such a test still fails it."""

import pytest


class ShortfallError(AssertionError):
    pass


def falls_short(reason):
    return pytest.mark.xfail(raises=ShortfallError, strict=True, reason=reason)


def reach(limit, figure):
    if not figure <= limit:
        raise ShortfallError(f"{figure} is over {limit}")
