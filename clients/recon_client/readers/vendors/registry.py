"""The formats that describe a scan."""

from pathlib import Path

from recon_client.readers.text import file_error
from recon_client.readers.vendors import nikon, rtk
from recon_client.readers.vendors.base import VendorReader

VENDOR_READERS: tuple[VendorReader, ...] = (nikon, rtk)


def vendor_reader_for(path: Path) -> VendorReader:
    if reader := next((reader for reader in VENDOR_READERS if reader.recognizes(path)), None):
        return reader
    raise file_error(path, f"a geometry file is {' or '.join(reader.NAME for reader in VENDOR_READERS)}")
