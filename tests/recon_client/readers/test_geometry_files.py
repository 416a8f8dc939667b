import numpy as np
import pytest

from recon_client import InputError
from recon_client.readers.angles import read_angles
from recon_client.readers.vendors import nikon, rtk

NIKON = """[XTekCT]
Name=gear
SrcToObject=80.5
SrcToDetector=805
DetectorPixelsX=100
DetectorPixelsY=60
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.25
ObjectOffsetX=0.05
WhiteLevel=60000.0
CoefX2=0.25
CoefX1=0.75
Projections=3
InitialAngle=5.5
AngularStep=120
[Xrays]
Name=other
"""
RTK = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
 <SourceToIsocenterDistance>500</SourceToIsocenterDistance>
 <SourceToDetectorDistance>800</SourceToDetectorDistance>
 <Projection><GantryAngle>0</GantryAngle><ProjectionOffsetX>40</ProjectionOffsetX>
  <Matrix>-800 0 -40 20000  0 -800 0 0  0 0 1 -500</Matrix></Projection>
 <Projection><GantryAngle>90</GantryAngle><ProjectionOffsetX>42</ProjectionOffsetX>
  <Matrix>-42 0 800 21000  0 -800 0 0  1 0 0 -500</Matrix></Projection>
</RTKThreeDCircularGeometry>
"""
PIXELS = {"scanner": {"detector": {"columns": 201, "rows": 101, "pixel_u_mm": 0.5, "pixel_v_mm": 2}}}


def saved(folder, text, encoding="utf-8"):
    (folder / "file").write_text(text, encoding)
    return folder / "file"


def rtk_with(element):
    return RTK.replace(" <Projection>", f"{element}<Projection>", 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n-3\n",
        "Scan 12 of 2026\r\n\r\nangle (°)\r\n0°\r\n\r\n1.5°\r\n-3°",
        "0, 1.5, -3",
        "0 1.5 -3",
        "0\n1,5\n-3",
        "angle\n0,0\n1,5\n-3,0",
        "Nr;Winkel;Zeit\n1;0;0,1\n2;1,5;0,2\n;;\n3;-3;0,3",
        '"time","angle"\n"9.1","0"\n"9.2","1.5"\n"9.3","-3"',
        "file,angle\np0.tif,0\np1.tif,1.5\np2.tif,-3",
        "file,angle\np0.tif,0\np1.tif,1.5\np2.tif,-3\nTotal,-1.5",
        "acquisition 2\nImgNr\tRotPos\tMeanGV\tRange\n1\t0\t3151\t4\n2\t1.5\t3153\t4\n3\t-3\t3150\t4",
        "Projections\tExposure(ms)\n2\t708.00\nProjection\tAngle(deg)\tTime(s)\n1\t000.0\t2.8\n2\t001.5\t3.5\n3\t-3\t4",
        "roll_deg,deg\n0.1,0\n0.1,1.5\n0.1,-3",
        "Proj Angle\n1: 0.0\n2: 1.5\n3: -3.0",
        "# made by hand\n0\t0\n1\t1.5 # again\n2\t-3",
        "angle_rad\n0\n2.6179938780e-2\n-0.05235987756",
    ],
)
def test_angles_as_people_save_them(tmp_path, text, encoding):
    assert read_angles(saved(tmp_path, text, encoding)) == pytest.approx([0, 1.5, -3])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0,0\n1,5\n2,10", "two columns or one number"),
        ("0.1,7.5\n0.2,9.5", "calls exactly one"),
        ("1\n2\nx\n4", "line 3"),
        ("angle", "no angles"),
        ("0\n10\n20\n30\n40\n100", "line 6 is the sum"),
        ("index,angle\n1,\n2,", "only column"),
    ],
)
def test_ambiguous_angles_are_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read_angles(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "encoding"), [(NIKON, "ascii"), (NIKON.replace(".", ",").replace("\n", "\r\n\r\n"), "utf-16")]
)
def test_nikon(tmp_path, text, encoding):
    geometry = nikon.read(saved(tmp_path, text, encoding), {"filter": "hann"})
    detector = {
        "columns": 100,
        "rows": 60,
        "pixel_u_mm": 0.2,
        "pixel_v_mm": 0.25,
        "flip_u": True,
        "flip_v": True,
    }
    assert geometry.spec == {
        "name": "gear",
        "scanner": {"source_axis_mm": 80.5, "source_detector_mm": 805, "axis_offset_mm": -0.05, "detector": detector},
        "signal": {"kind": "intensity", "air": 60000},
        "corrections": {"beam_hardening": {"coefficients": [0, 0.75, 0.25, 0, 0]}},
        "filter": "hann",
    }
    assert [view["angle_deg"] for view in geometry.views] == [5.5, 125.5, 245.5, 365.5]


def test_a_users_own_offset_replaces_nikons(tmp_path):
    scanner = nikon.read(saved(tmp_path, NIKON), {"scanner": {"detector": {"offset_u_mm": 0.6}}}).spec["scanner"]
    assert (scanner["detector"]["offset_u_mm"], "axis_offset_mm" in scanner) == (0.6, False)


def test_rtks_parallel_beam(tmp_path):
    geometry = rtk.read(
        saved(tmp_path, rtk_with("<OutOfPlaneAngle>340</OutOfPlaneAngle>").replace(">800<", ">0<")), PIXELS
    )
    scanner = geometry.spec["scanner"]
    assert (scanner.keys(), scanner["beam"], scanner["tilt_deg"]) == ({"beam", "tilt_deg", "detector"}, "parallel", 20)
    assert geometry.views == [{"angle_deg": 0, "offset_u_mm": 40}, {"angle_deg": 90, "offset_u_mm": 42}]


def test_rtk(tmp_path):
    geometry = rtk.read(saved(tmp_path, RTK, "utf-16"), PIXELS)
    assert geometry.views == [{"angle_deg": 0, "offset_u_mm": 40}, {"angle_deg": 90, "offset_u_mm": 42}]
    assert (geometry.spec["scanner"]["source_axis_mm"], geometry.spec["scanner"]["detector"]["offset_u_mm"]) == (
        500,
        41,
    )


def test_rtks_old_angle_and_open_jaws(tmp_path):
    jaws = "<CollimationUInf>1.79769313486232e+308</CollimationUInf><CollimationVSup>500</CollimationVSup>"
    old = rtk.read(saved(tmp_path, rtk_with(jaws).replace("GantryAngle", "Angle")), PIXELS)
    assert old == rtk.read(saved(tmp_path, RTK), PIXELS)


def test_rtk_with_a_tilt_goes_by_its_matrices(tmp_path):
    tilted = rtk_with("<InPlaneAngle>1e-6</InPlaneAngle>")
    column, row, scale = np.array(rtk.read(saved(tmp_path, tilted), PIXELS).views[0]["matrix"]) @ (100, 10, 5, 1)
    # 400 mm from the source, the point is magnified twice: u = 20 and v = 10.
    assert (column / scale, row / scale) == pytest.approx((100 + (20 - 40) / 0.5, 50 + 10 / 2))


@pytest.mark.parametrize(
    ("read", "text", "said"),
    [
        (nikon.read, NIKON.replace("AngularStep", "Step"), "AngularStep is missing"),
        (rtk.read, rtk_with("<CollimationUInf>3</CollimationUInf>"), "CollimationUInf"),
        (rtk.read, rtk_with("<RadiusCylindricalDetector>300</RadiusCylindricalDetector>"), "cylinder about the source"),
        (rtk.read, rtk_with("<RadiusCylindricalDetector>800</RadiusCylindricalDetector>"), "ProjectionOffsetX moves"),
        (rtk.read, RTK.replace(">500<", ">0<"), "missing or 0"),
        (rtk.read, RTK[:-20], "not valid XML"),
    ],
    ids=lambda value: getattr(value, "__name__", value)[-20:],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, read, text, said):
    with pytest.raises(InputError, match=said):
        read(saved(tmp_path, text), PIXELS)
