"""A DICOM CT series, in a zip."""

import io
import math
import zipfile
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from recon_service.volume.exports.source import Exported

_USUAL_WATER_PER_MM = 0.02
# The CT image's modules require these to be present, and allow them to be empty.
_UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber Manufacturer "
    "PatientPosition PositionReferenceIndicator KVP AcquisitionNumber Laterality"
)


def write_dicom(file: BinaryIO, volume: Exported) -> None:
    volume = replace(volume, water_per_mm=volume.water_per_mm or _USUAL_WATER_PER_MM)
    slope = max(
        math.ceil(max(float(np.abs(values).max()) for values in volume.slices()) / 32767), 1
    )  # metal must not clip
    image, grid = _series(volume, slope), volume.grid
    with zipfile.ZipFile(file, "w") as archive:
        for index, values in enumerate(volume.slices()):
            z_mm = grid.first_mm[0] + index * grid.voxel_mm[0]
            image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
            image.InstanceNumber = index + 1
            image.ImagePositionPatient = _decimals(grid.first_mm[2], grid.first_mm[1], z_mm)
            image.PixelData = np.rint(values / np.float32(slope)).astype("<i2").tobytes()
            encoded = io.BytesIO()
            image.save_as(encoded, enforce_file_format=True)
            archive.writestr(f"{index + 1:06}.dcm", encoded.getvalue())


def _decimals(*values: float) -> list[str]:
    return [format_number_as_ds(float(value)) for value in values]


def _series(volume: Exported, slope: int) -> Dataset:
    image, grid = Dataset(), volume.grid
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = CTImageStorage
    for keyword in _UNKNOWN.split():
        setattr(image, keyword, None)
    image.SpecificCharacterSet = "ISO_IR 192"
    image.StudyInstanceUID, image.SeriesInstanceUID, image.FrameOfReferenceUID = (generate_uid(None) for _ in range(3))
    image.StudyDate, image.StudyTime = f"{volume.created:%Y%m%d}", f"{volume.created:%H%M%S}"
    image.TimezoneOffsetFromUTC = f"{volume.created:%z}"
    image.Modality, image.SeriesNumber, image.ImageType = "CT", 1, ["ORIGINAL", "PRIMARY", "AXIAL"]
    # A backslash would split the value in two.
    name = "".join(each if each.isprintable() and each != "\\" else " " for each in volume.name)
    image.SeriesDescription = name.encode()[:64].decode(errors="ignore")
    image.ImageComments = f"Reconstructed by liverecon, in {volume.unit}. Not for diagnosis."
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.SliceThickness, image.PixelSpacing = _decimals(grid.voxel_mm[0])[0], _decimals(*grid.voxel_mm[1:])
    image.Rows, image.Columns = grid.shape[1:]
    image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
    image.BitsAllocated, image.BitsStored, image.HighBit, image.PixelRepresentation = 16, 16, 15, 1
    image.RescaleIntercept, image.RescaleSlope, image.RescaleType = 0, _decimals(slope)[0], "HU"
    return image
