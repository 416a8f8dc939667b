import pytest

from recon_core import InputError
from recon_core.planning.planner import make_plan
from tests.support.scans import make_spec

DETECTOR = {"columns": 512, "rows": 300, "pixel_u_mm": 0.8, "pixel_v_mm": 0.8}
LEAST = {"scanner": {"source_axis_mm": 750, "source_detector_mm": 1200, "detector": DETECTOR}}


def test_the_defaults_are_the_field_of_view_at_the_detectors_resolution():
    spec = make_plan(LEAST).spec.model_dump()
    # The outermost ray passes 750 sin(atan(204.8 / 1200)) = 126.18 mm from the axis.
    assert spec["volume"]["size"] == {"x": 505, "y": 505, "z": 300}
    assert spec["volume"]["voxel_mm"] == {"x": 0.5, "y": 0.5, "z": 0.5}
    assert spec["volume"]["center_mm"] == {"x": 0, "y": 0, "z": 0}
    assert spec["scan"] == {"kind": "circular", "arc_deg": 360, "order": "sequential", "views": None}
    assert (spec["algorithm"], spec["filter"], spec["signal"]["kind"]) == ("auto", "ram-lak", "line_integral")


def test_a_size_or_a_voxel_alone_still_spans_the_field():
    assert make_plan(LEAST | {"volume": {"voxel_mm": 2}}).grid.shape == (75, 127, 127)
    assert make_plan(LEAST | {"volume": {"size": {"x": 100, "y": 100}}}).grid.voxel_mm == pytest.approx(
        [2.5235] * 3, 1e-4
    )


def test_a_filled_spec_plans_to_itself():
    plan = make_plan(LEAST)
    assert make_plan(plan.spec.model_dump(mode="json")) == plan


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ({}, "scanner is required"),
        ([], "must be a JSON object"),
        (make_spec(algoritm="fdk"), "did you mean 'algorithm'"),
        (make_spec({"pixel_u": 1}), r"'pixel_u' in scanner.detector \(did you mean 'pixel_u_mm'"),
        (make_spec(scan={"arc": 200}), r"'arc' in scan \(did you mean 'arc_deg'"),
        (make_spec(scan={"kind": "spiral"}), "'circular', 'helical' or 'continuous'"),
        (make_spec(scan={"kind": "helical"}), "scan.feed_mm is required"),
        (make_spec({"columns": "200"}), "columns: must be a number"),
        (make_spec({"rows": True}), "rows: must be a number"),
        (make_spec({"pixel_u_mm": float("nan")}), "pixel_u_mm"),
        (make_spec({"pixel_u_mm": 200}), "all in mm"),
        (make_spec({"offset_u_mm": 230}), "does not see the rotation axis"),
        (make_spec(distances=(750, 450)), "both are measured from the source"),
        (make_spec(filter="gauss"), "'hann'"),
        (make_spec(signal={"air": 100}), "intensity"),
        (make_spec(size=(9, 9, "open")), "helical"),
        (make_spec(voxel=-1), "voxel_mm"),
        (make_spec(center=(900, 0, 0)), "no voxel lies in the field"),
        (make_spec(center=(0, 0, 50)), "no voxel lies in the field"),
        (make_spec(algorithm="assrv"), "cannot serve"),
    ],
)
def test_a_refusal_names_its_cause(spec, said):
    with pytest.raises(InputError, match=said):
        make_plan(spec)
