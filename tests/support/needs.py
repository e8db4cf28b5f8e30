"""What is missing on a machine skips a test with its reason, except in CI, where it fails it."""

import os

import pytest


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("RACER_REQUIRE_ALL") else pytest.skip)(reason)
