"""Seeded fuzzing: whatever is done to a file, a command ends with a result or with exit status 2."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qkde_ros.cli.main import main
from support.bag_files import START_NS, STEP_NS, Messages, data_file, imu_messages, write_bag
from support.log_files import log_text

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TOKENS = [
    b"\0",
    b"\xff" * 8,
    b"\xff\xff\xff\x7f",
    b"\n",
    b",",
    b";",
    b'"',
    b"#",
    b"nan",
    b"1e999",
    b"-",
    b"e",
    b":",
]
TOKENS += [b"9" * 30, b"[", b"!!int ", b"&a ", b"\xff\xfe", b"\t", b"? ", "²٣".encode(), b"1e300", b"\r"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["overwrite", "insert", "delete", "cut"]),
        st.integers(0, 9999),
        st.sampled_from(TOKENS) | st.binary(min_size=1, max_size=8),
    ),
    min_size=1,
    max_size=4,
)
BAGS = ["sqlite3", "sqlite3-file", "mcap", "mcap-storage", "mcap-message", "ros1", "ros1-lz4", "ros1-bz2"]
TEXTS = {
    "log": "# Sample rate: 100 Hz\n" + log_text(),
    "dated log": log_text("time,gx,gy,gz,ax,ay,az", [f"2024-01-01 10:00:00.{row:02d}" for row in range(40)]),
    "reference": "".join(f"5.{row:02d} 0 0 0 0 0 0 1\n" for row in range(9)),
    "parameters": "/**:\n  ros__parameters:\n    aiding: accel\n    gyro_bias: [0.1, 0, 0]\n",
}


def damaged(data, edits):
    data = bytearray(data)
    for kind, place, piece in edits:
        # An SQLite file is mostly padding, so the places are counted among the other bytes.
        filled = np.flatnonzero(np.frombuffer(bytes(data), np.uint8))
        at = filled[len(filled) * place // 10_000] if len(filled) else 0
        end = {"insert": at, "cut": len(data)}.get(kind, at + len(piece))
        data[at:end] = piece if kind in ("overwrite", "insert") else b""
    return bytes(data)


def seed_files(folder):
    (folder / "clean.csv").write_text(log_text())
    seeds = {kind: text.encode() for kind, text in TEXTS.items()}
    for kind in BAGS:
        make = Messages(kind.startswith("ros1"))
        messages = list(imu_messages(range(12), make.ros1))
        for time in range(START_NS, START_NS + 12 * STEP_NS, 3 * STEP_NS):
            messages.append(("/mag", time, make.field(time, (1, 2, 3))))
            messages.append(("/tf", time, make.transforms(time, ("odom", "base", (1, 0, 0, 0)))))
        seeds[kind] = data_file(write_bag(folder / f"{kind}.bag", messages, kind)).read_bytes()
    return seeds


def check(folder, kind, data, capsys):
    file, clean, out = folder / "damaged", str(folder / "clean.csv"), folder / "out.csv"
    file.write_bytes(data)
    out.unlink(missing_ok=True)
    capsys.readouterr()
    if kind == "reference":
        assert main(["validate", clean, "--reference", str(file)]) in (0, 1, 2)
        return
    source = (
        [clean, "--params", str(file)] if kind == "parameters" else [str(file), "--set", "aiding=accel_mag"]
    )
    status = main(["estimate", *source, "-o", str(out)])
    assert (status, out.exists()) in ((0, True), (2, False))
    assert ("qkde: error: " in capsys.readouterr().err) == (status == 2)
    if status == 0:
        quaternion = np.loadtxt(out, delimiter=",", skiprows=1, ndmin=2)[:, 1:5]
        np.testing.assert_allclose(np.linalg.norm(quaternion, axis=1), 1, atol=1e-9)
    if main(["inspect", *source, "--json"]) == 0:
        json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    if kind in BAGS:
        assert main(["validate", str(file)]) in (0, 1, 2)


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeds")
    return folder, seed_files(folder)


@pytest.mark.parametrize("kind", [*BAGS, *TEXTS])
@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(edits=EDITS)
def test_damage(seeds, kind, capsys, edits):
    folder, files = seeds
    check(folder, kind, damaged(files[kind], edits), capsys)
