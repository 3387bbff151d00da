"""What a report is made from."""

import numpy as np

from qkde_ros.analysis.trace import Trace
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault, SourceState
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples

HOSTILE = "</title><script>document.title=1</script><img src=x onerror=y> $title ${x} &amp; \"' 陀螺"


def noise(stamp_ns):
    """Samples and output that are as hard to store and draw as any. Every tenth row has velocities."""
    count, random = len(stamp_ns), np.random.default_rng(0)
    gyro, accel, mag, velocity = random.normal(size=(4, count, 3))
    velocity[np.arange(count) % 10 != 0] = np.nan
    rows = BatchEstimator(Settings(sample_rate=100.0, aiding="none")).run(
        np.arange(count), None, gyro, None, None
    )
    rows.stamp_ns, rows.gyro_bias = np.array(stamp_ns), accel / 100
    rows.faults[:], rows.status[:] = 0, 0
    aids = {"body_velocity": velocity, "world_velocity": -velocity}
    return Samples(rows.stamp_ns, None, gyro, accel, mag, "", aids), rows


def an_hour():
    """At 100 Hz. The gyro's x is the minute, and at 31 minutes 7.77 s its y is 77 and has a fault."""
    trace, (samples, rows) = Trace(Settings()), noise(np.arange(6000) * 10**7)
    for minute in range(60):
        samples.gyro[:, 0] = minute
        rows.faults[777], samples.gyro[777, 1] = (Fault.BAD_GYRO, 77) if minute == 31 else (0, 0)
        trace.add(samples, rows)
        rows.stamp_ns += 60 * 10**9
    return trace


def using(rows, *sources):
    """The same rows, with these sources in use throughout."""
    rows.evidence = np.full((len(rows.faults), len(SOURCES), 3), np.nan, np.float32)
    rows.evidence[:, [SOURCES.index(name) for name in sources]] = SourceState.IN_USE, 0, 0
    return rows
