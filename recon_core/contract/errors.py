"""Errors and warnings, each with a stable code."""

from collections.abc import Callable
from typing import TypeAlias

Warn: TypeAlias = Callable[[str, str], None]
"""Takes a code and a message. A later message replaces one with the same code, and an empty one withdraws it."""


class Warnings(dict[str, str]):
    """A `Warn` that keeps the messages, by code."""

    def __call__(self, code: str, message: str) -> None:
        if message:
            self[code] = message
        else:
            self.pop(code, None)


class ReconError(Exception):
    """The root of every error that liverecon raises. `code` is stable; the message is for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class InputError(ReconError, ValueError):
    """A spec, message, frame or file that cannot be used as it is."""


class ReconWarning(UserWarning):
    """Something about the scan that may show in the volume."""
