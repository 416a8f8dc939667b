"""A program written against a release keeps working. Never edit the lists: they stand for those programs."""

from pathlib import Path

import pytest

from tests.support.surface import offered

RELEASES = sorted((Path(__file__).parent / "fixtures" / "released").glob("*.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_there(release):
    promised = release.read_text().splitlines()
    assert len(promised) > 500
    assert sorted(set(promised) - set(offered())) == []
