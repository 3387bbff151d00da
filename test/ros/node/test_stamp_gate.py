"""What reaches /tf, against the rule of tf2's cache: it refuses all that is 10 s older than its newest."""

from hypothesis import given
from hypothesis import strategies as st

from qkde_ros.timing.stamp_gate import StampGate

SECOND = 10**9
START = 1_700_000_000 * SECOND
wild_offsets = st.integers(11 * SECOND, 10**6 * SECOND) | st.integers(-START, -11 * SECOND)


def passed(stamps):
    gate = StampGate()
    return [item for stamp in stamps for item in gate.offer(stamp, stamp)]


@given(st.integers(10**5, SECOND // 10), st.integers(1, 30), st.lists(wild_offsets, min_size=1, max_size=8))
def test_a_burst_of_wild_stamps_is_left_out_and_the_rest_pass(period, before, offsets):
    sound = [START + row * period for row in range(1 + before + 20)]
    stamps = [*sound[: 1 + before], *(START + 3 * SECOND * (offset > 0) + offset for offset in offsets)]
    assert passed([*stamps, *sound[1 + before :]]) == sound


@given(wild_offsets)
def test_a_wild_first_stamp_does_not_blind_a_listener(offset):
    sound = [START + row * 10**7 for row in range(20)]
    out = passed([START + offset, *sound])
    assert out[-20:] == sound and max(out) == sound[-1]


@given(wild_offsets | st.integers(SECOND, 11 * SECOND))
def test_a_real_jump_loses_nothing(offset):
    stamps = [START + row * 10**7 + offset * (row >= 20) for row in range(40)]
    assert passed(stamps) == stamps


def test_a_wild_stamp_does_not_slip_through_with_a_real_jump():
    sound = [START + row * 10**7 + 60 * SECOND * (row >= 20) for row in range(40)]
    for place in range(20, 30):
        assert passed([*sound[:place], START + 86400 * SECOND, *sound[place:]]) == sound


def test_a_very_slow_sensor_is_only_delayed():
    stamps = [START + row * 3 * SECOND for row in range(20)]
    assert passed(stamps) == stamps[:12]
