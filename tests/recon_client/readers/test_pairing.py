"""Names and tables that could pair a frame with another's angle."""

from pathlib import Path

import numpy as np
import pytest

from recon_client.readers.angles import read_table
from recon_client.readers.numbering import check_none_missing, in_order
from recon_core.contract.errors import InputError


@pytest.mark.parametrize("start", ["scan(1)-", "[A]-", "scan_-", "scan -"])
def test_a_dash_before_a_count_from_zero_is_no_sign(start):
    paths = [Path(f"{start}{n:03}.tif") for n in range(12)]
    assert in_order(paths[::-1]) == paths


@pytest.mark.parametrize(
    "names",
    [
        [f"p_{n // 10}_{n % 10:02}" for n in range(40)],
        [f"p_{each:.1f}deg".replace(".", "p") for each in np.arange(40) * 1.5],
    ],
)
def test_a_hole_shows_in_a_number_of_two_parts(names):
    paths = [Path(f"{name}.tif") for name in names]
    assert in_order(paths[::-1]) == paths
    check_none_missing(paths)
    with pytest.raises(InputError, match="missing"):
        check_none_missing(paths[:15] + paths[16:])


@pytest.mark.parametrize(
    ("header", "start", "angles", "files"),
    [
        ("name", "p_", [20, 0, 10], ["p_2", "p_0", "p_1"]),
        ("image", "p_", [20, 0, 10], ["p_2", "p_0", "p_1"]),
        ("file", "", [0, 10, 20], None),
        ("frame", "", [0, 10, 20], None),
    ],
)
def test_rows_go_with_the_frames_that_they_name(header, start, angles, files, tmp_path):
    (path := tmp_path / "angles.csv").write_text(
        f"{header},angle\n" + "".join(f"{start}{n},{10 * n}.0\n" for n in (2, 0, 1))
    )
    table = read_table(path)
    assert (table.columns["angle_deg"], table.files) == (angles, files)
