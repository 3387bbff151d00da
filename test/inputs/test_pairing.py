"""Each gyro sample gets the acceleration at its own stamp, or else a reading that is not stale."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkde_ros.inputs.pairing import AccelHold


@given(st.integers(10**5, 10**8), st.integers(2, 200), st.floats(-2, 210))
def test_readings_are_interpolated_and_the_last_is_held_for_three_periods(period_ns, count, periods):
    hold, stamp_ns = AccelHold(), round(periods * period_ns)
    for index in range(count):
        hold.add(index * period_ns, (index, 0.0, 0.0))
    found = hold.at(stamp_ns)[0]
    if -50_000_000 <= stamp_ns <= (count + 2) * period_ns:
        assert found == pytest.approx(np.interp(stamp_ns, np.arange(count) * period_ns, range(count)))
    else:
        assert math.isnan(found)


def test_a_wild_stamp_or_a_loop_does_not_block_later_readings():
    hold = AccelHold()
    for index, stamp_ns in enumerate([100, 110, 10**15, 130, 140, 0, 10]):
        hold.add(stamp_ns, (index, 0.0, 0.0))
        assert hold.at(stamp_ns + 1)[0] == index
    assert math.isnan(hold.at(140)[0])
