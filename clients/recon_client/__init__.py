"""Streams a scan to a liverecon service. Only the names in `__all__` are public."""

from recon_client.async_scan import AsyncScan
from recon_client.errors import RefusedError, UnreachableError
from recon_client.scan import Scan
from recon_core.contract.errors import InputError, ReconError

__all__ = ["AsyncScan", "InputError", "ReconError", "RefusedError", "Scan", "UnreachableError"]
