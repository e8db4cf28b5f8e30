"""Counts and lists as messages spell them. Imports only the standard library."""

from collections.abc import Sequence

_NAMED = 5


def counted(count: int, noun: str) -> str:
    """For example, "1,200 particles"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def some_of(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if names[_NAMED:] else "")


def in_bytes(count: float) -> str:
    """Such as "12.3 GB"."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
