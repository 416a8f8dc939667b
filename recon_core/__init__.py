"""Streaming CT reconstruction. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon_core.contract.errors import InputError, ReconError, ReconWarning
from recon_core.contract.spec import SessionSpec

if TYPE_CHECKING:
    from recon_core.reconstruction import Reconstruction

__all__ = ["InputError", "ReconError", "ReconWarning", "Reconstruction", "SessionSpec"]


def __getattr__(name: str) -> Any:
    if name == "Reconstruction":  # loaded late, so that a client can use the models without Numba
        return import_module("recon_core.reconstruction").Reconstruction
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
