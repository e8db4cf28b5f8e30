"""Whether the picks show particles, and how large those are."""
