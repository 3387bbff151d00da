"""`qkde estimate` on an hour at 400 Hz, beside rosbags merely deserializing it; then ten times the length.

The long bag is ten links to the hour's file, so only its CSV takes more disk. Last, a text log.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from qkde_ros.cli.tables import format_table

SECONDS, RATE_HZ, LAPS = 3600, 400, 10
_DISK_NEEDED = 5 << 30

# Each job is a process of its own, so that start-up counts and the memory is that job's alone.
_WRITE = """
import sys
import numpy as np
from qkde_ros.messages import types
from qkde_ros.messages.imu import encode_imus
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.sensors import Sensor, simulate
from qkde_ros.simulation.trajectories import TRAJECTORIES
path, storage, seconds, rate_hz = sys.argv[1:]
with BagWriter(path, storage) as bag:
    for chunk in simulate(TRAJECTORIES["tumble"], float(seconds), float(rate_hz), Sensor(2e-4, 2e-3)):
        blobs = encode_imus(chunk.stamp_ns, "imu", chunk.gyro, chunk.accel)
        for stamp_ns, blob in zip(chunk.stamp_ns.tolist(), blobs):
            bag.write("/imu/data_raw", types.IMU, stamp_ns, blob)
"""
_DESERIALIZE = """
import sys
from pathlib import Path
from rosbags.highlevel import AnyReader
with AnyReader([Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""
_WRITE_TEXT = """
import sys
import numpy as np
from qkde_ros.simulation.sensors import Sensor, simulate
from qkde_ros.simulation.trajectories import TRAJECTORIES
with open(sys.argv[1], "w") as file:
    file.write("time_s,gx,gy,gz,ax,ay,az\\n")
    for chunk in simulate(TRAJECTORIES["tumble"], 2500.0, 400.0, Sensor(2e-4, 2e-3)):
        np.savetxt(file, np.c_[chunk.stamp_ns / 1e9, chunk.gyro, chunk.accel], "%.6f", ",")
"""
_LOAD_TEXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1)"


def _measure(*words: object, cpu: bool = False) -> tuple[float, float]:
    """Seconds, on the clock or of `cpu`, and peak MB of one Python process."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([sys.executable, *map(str, words)], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    seconds = usage.ru_utime + usage.ru_stime if cpu else time.perf_counter() - start
    return seconds, usage.ru_maxrss * 1024 / 1e6


def _estimate(bag: Path, aiding: str) -> tuple[float, float]:
    output = bag.with_suffix(".csv")
    result = _measure("-m", "qkde_ros", "estimate", bag, "--set", f"aiding={aiding}", "-o", output)
    output.unlink()
    return result


def _lengthened(bag: Path) -> Path:
    (part,) = (file for file in bag.iterdir() if file.suffix != ".yaml")
    long = bag.with_name("long")
    long.mkdir()
    for lap in range(LAPS):
        (long / f"long_{lap}{part.suffix}").symlink_to(part)
    return long


def _rows(folder: Path, storage: str, laps: bool) -> list[dict[str, str | float]]:
    bag = folder / "hour"
    _measure("-m", "qkde_ros", "compile")
    _measure("-c", _WRITE, bag, storage, SECONDS, RATE_HZ)
    jobs = [("rosbags, deserializing only", 1, _measure("-c", _DESERIALIZE, bag))]
    jobs += [(f"qkde estimate, aiding={aiding}", 1, _estimate(bag, aiding)) for aiding in ("none", "accel")]
    if laps:
        jobs.append(("qkde estimate, aiding=accel", LAPS, _estimate(_lengthened(bag), "accel")))
    return [
        {
            "job": f"{storage}: {name}",
            "hours": hours * SECONDS / 3600,
            "seconds": seconds,
            "us a message": seconds / (hours * SECONDS * RATE_HZ) * 1e6,
            "times as fast": jobs[0][2][0] * hours / seconds,
            "peak MB": memory,
        }
        for name, hours, (seconds, memory) in jobs
    ]


def _validation_rows(folder: Path) -> list[dict[str, str | float]]:
    rows: list[dict[str, str | float]] = []
    for seconds in SECONDS // 6, SECONDS:
        bag = folder / f"tumble_{seconds}"
        words = ("--duration", seconds, "--rate", RATE_HZ, "--storage", "mcap")
        _measure("-m", "qkde_ros", "simulate", "tumble", "-o", bag, *words)
        for job, flags in ("validate", ()), ("validate --report", ("--report", bag.with_suffix(".html"))):
            taken, memory = _measure("-m", "qkde_ros", "validate", bag, "--set", "aiding=accel", *flags)
            rows.append({"job": job, "minutes": seconds / 60, "seconds": taken, "peak MB": memory})
    return rows


def _text_rows(folder: Path) -> list[dict[str, str | float]]:
    log = folder / "log.csv"
    _measure("-c", _WRITE_TEXT, log)
    jobs = {
        "numpy.loadtxt": _measure("-c", _LOAD_TEXT, log, cpu=True),
        "qkde estimate": _measure("-m", "qkde_ros", "estimate", log, "-o", folder / "out.csv", cpu=True),
    }
    return [
        {"job": job, "CPU seconds": taken, "ratio": taken / jobs["numpy.loadtxt"][0], "peak MB": memory}
        for job, (taken, memory) in jobs.items()
    ]


def main() -> None:
    if shutil.disk_usage(tempfile.gettempdir()).free < _DISK_NEEDED:
        raise SystemExit(f"this needs {_DISK_NEEDED >> 30} GiB of disk: set TMPDIR to a folder that has it")
    rows = []
    for storage in ("sqlite3", "mcap"):
        with tempfile.TemporaryDirectory(prefix="qkde-bench-") as folder:
            rows += _rows(Path(folder), storage, laps=storage == "sqlite3")
    print(f"A {RATE_HZ} Hz Imu bag to CSV, start-up included\n{format_table(rows, digits=3)}")
    with tempfile.TemporaryDirectory(prefix="qkde-bench-") as folder:
        table = format_table(_validation_rows(Path(folder)), digits=3)
    print(f"\nThe same rate, against a reference at that rate\n{table}")
    with tempfile.TemporaryDirectory(prefix="qkde-bench-") as folder:
        table = format_table(_text_rows(Path(folder)), digits=3)
    print(f"\nA CSV of a million rows to CSV, start-up included\n{table}")


if __name__ == "__main__":
    main()
