import json

import numpy as np
import pytest

from recon_client import InputError, RefusedError
from recon_client.outbox import Outbox
from recon_core.contract.messages import FrameRules


def held(kind, views, **more):
    return {"type": kind, "next_index": views, "state": "acquiring", "from_the_future": 1} | more


def drain(outbox):
    sent = iter(outbox.next_to_send, None)
    headers = [json.loads(data if isinstance(data, str) else data[4 : 4 + data[0]]) for data in sent]
    return [(header["type"], header.get("index")) for header in headers]


@pytest.fixture
def outbox():
    """With a flat, four views and a table message sent, and nothing acknowledged."""
    outbox = Outbox(FrameRules((2, 3), helical=False))
    outbox.receive(held("ready", 0))
    outbox.put_frame("flat", np.ones((2, 3)), {})
    for n in range(4):
        outbox.put_frame("view", np.ones((2, 3)), {"angle_deg": n})
    outbox.put_table(1.0, 5.0)
    drain(outbox)
    return outbox


def test_only_what_is_acknowledged_is_let_go(outbox):
    outbox.receive(held("ack", 4, flats=1))
    assert not outbox.is_settled
    outbox.receive(held("ack", 4, flats=1, table_time_s=1.0))
    assert (outbox.is_settled, outbox.kept_bytes) == (True, 0)


def test_after_a_reconnect_the_rest_goes_again_with_one_view_of_overlap(outbox):
    outbox.put_end()
    outbox.receive(held("ready", 2, flats=1))
    assert drain(outbox) == [("view", 1), ("view", 2), ("view", 3), ("table", None), ("end", None)]


@pytest.mark.parametrize(
    ("messages", "code"),
    [
        ([held("ready", 2, state="finishing")], "session_ended"),
        ([held("ack", 3), {"type": "complete"}], "session_ended"),
        ([held("ready", 9)], "replaced"),
        ([held("ack", 3), held("ready", 2)], "views_lost"),
        ([{"type": "novelty"}, {"type": "error", "code": "x", "message": "", "retryable": False}], "x"),
    ],
)
def test_no_exposure_is_dropped_silently(outbox, messages, code):
    with pytest.raises(RefusedError) as raised:
        for message in messages:
            outbox.receive(message)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("pixels", "fields"),
    [
        (np.ones((3, 2)), {"angle_deg": 1}),
        (np.ones((2, 3), complex), {"angle_deg": 1}),
        (np.ones((2, 3)), {"angle_deg": np.nan}),
        (np.ones((2, 3)), {"angle_deg": 1, "index": 7}),
        (np.ones((2, 3)), {"angle_deg": 1, "meta": object()}),
    ],
)
def test_a_bad_frame_takes_no_index(outbox, pixels, fields):
    with pytest.raises(InputError):
        outbox.put_frame("view", pixels, fields)
    outbox.put_frame("view", np.ones((2, 3), ">u2"), {"angle_deg": np.float32(4)})
    assert drain(outbox) == [("view", 4)]
