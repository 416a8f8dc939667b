"""Tests that need more than pip can install skip without it, except in CI."""

import os

import pytest


def need(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("LIVERECON_NO_SKIPS") else pytest.skip)(f"this needs {what}")
