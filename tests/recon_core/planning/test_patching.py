from recon_core.contract.patching import patched_spec


def test_a_scan_of_another_kind_keeps_none_of_the_old_keys():
    spec = {"name": "a", "scan": {"kind": "continuous", "window_deg": 360, "step_deg": 45}}
    assert patched_spec(spec, {"scan": {"kind": "circular"}}) == {"name": "a", "scan": {"kind": "circular"}}
    assert patched_spec(spec, {"scan": {"step_deg": 9}})["scan"] == spec["scan"] | {"step_deg": 9}
