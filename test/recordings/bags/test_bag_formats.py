"""Bags as they really are: every storage, bare, split, compressed, and cut short."""

import re
import shutil
import sqlite3
import tempfile
from contextlib import closing

import numpy as np
import pytest
import yaml

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.storage import mcap
from support.bag_files import CUSTOM, DELAY_NS, START_NS, STEP_NS, data_file, gyro_of, imu_messages, write_bag
from support.log_files import read_all

KINDS = ["sqlite3", "sqlite3-file", "sqlite3-message", "mcap", "mcap-file", "mcap-message", "mcap-storage"]
KINDS += ["ros1", "ros1-bz2", "ros1-lz4"]
COUNT = 2000


def make(path, kind, rows=range(COUNT), custom_size=9000):
    return write_bag(path, imu_messages(rows, kind.startswith("ros1"), custom_size=custom_size), kind)


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    return {kind: make(folder / (kind + ".bag" * kind.startswith("ros1")), kind) for kind in KINDS}


def assert_rows(read, rows):
    rows = np.asarray(rows)
    np.testing.assert_array_equal(read.stamp_ns, START_NS + rows * STEP_NS)
    np.testing.assert_array_equal(read.arrival_ns, read.stamp_ns + DELAY_NS)
    np.testing.assert_array_equal(read.gyro, gyro_of(rows))
    assert read.frame_id == "imu_link"


def assert_some_rows(read):
    rows = (read.stamp_ns - START_NS) // STEP_NS
    assert_rows(read, rows)
    assert (np.diff(rows) > 0).all()
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_folder_and_bare_file_give_every_sample(bags, kind):
    for path in (bags[kind], data_file(bags[kind])):
        read = read_all(path)
        assert_rows(read, range(COUNT))
        assert read.notes == "using /imu, the only Imu topic"
    assert Bag(bags[kind]).topics["/blob"] == (CUSTOM, COUNT // 10)


@pytest.mark.parametrize("share", [0.35, 0.8])
@pytest.mark.parametrize("kind", KINDS[:7])
def test_a_cut_file_gives_what_it_holds_and_says_how_much(bags, kind, share, tmp_path):
    whole = data_file(bags[kind])
    cut = tmp_path / whole.name
    cut.write_bytes(whole.read_bytes()[: int(share * whole.stat().st_size)])
    read = read_all(cut)
    assert (share - 0.12) * COUNT < len(read.gyro) < (share + 0.1) * COUNT
    assert_some_rows(read)
    assert int(re.search(r"cut short or damaged: recovered (\d+) messages", read.notes)[1]) >= len(read.gyro)


def test_a_cut_within_a_page_of_sqlite_gives_no_torn_message(tmp_path):
    data = data_file(make(tmp_path / "bag", "sqlite3", range(200), 0)).read_bytes()
    for size in range(len(data) - 3 * 4096, len(data), 301):
        (tmp_path / "cut.db3").write_bytes(data[:size])
        read = read_all(tmp_path / "cut.db3")
        assert len(assert_some_rows(read)) > 140 and (read.accel[:, 2] == 9.81).all() and "cut" in read.notes


def test_a_ros1_bag_that_rosbags_cannot_read_names_the_tool_that_mends_it(bags, tmp_path):
    data = bags["ros1-bz2"].read_bytes()
    (tmp_path / "cut.bag").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="cut.bag is cut short.*rosbag reindex"):
        read_all(tmp_path / "cut.bag")
    at = len(data) // 4096 // 4 * 4096
    (tmp_path / "holed.bag").write_bytes(data[:at] + b"\xff" * 50 + data[at + 50 :])
    read = read_all(tmp_path / "holed.bag")
    assert f"lost the last {COUNT - len(assert_some_rows(read))} messages of /imu" in read.notes


@pytest.mark.parametrize("kind", ["sqlite3", "mcap"])
def test_a_tail_of_zeros_is_a_cut(bags, kind, tmp_path):
    data = data_file(bags[kind]).read_bytes()
    half = len(data) // 8192 * 4096
    (tmp_path / "zeros").write_bytes(data[:half].ljust(len(data), b"\0"))
    read = read_all(tmp_path / "zeros")
    assert 0.35 * COUNT < len(read.gyro) < 0.6 * COUNT
    assert_rows(read, range(len(read.gyro)))
    assert "cut short" in read.notes


@pytest.mark.parametrize("kind", ["sqlite3", "mcap-storage"])
def test_damage_in_the_middle_loses_only_its_part(bags, kind, tmp_path):
    data = bytearray(data_file(bags[kind]).read_bytes())
    at, length = len(data) // 4096 // 4 * 4096, 40960 if kind == "sqlite3" else 50
    data[at : at + length] = b"\xff" * length
    (tmp_path / "damaged").write_bytes(data)
    read = read_all(tmp_path / "damaged")
    rows = assert_some_rows(read)
    assert rows[-1] > COUNT - 20 and 0.4 * COUNT < len(rows) < COUNT
    assert "damaged" in read.notes


def test_a_cut_bag_is_compared_with_its_metadata(bags, tmp_path):
    file = data_file(shutil.copytree(bags["mcap"], tmp_path / "bag"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert re.search(
        r"of the 2200 messages in metadata.yaml are readable \((49|50) %\)", read_all(file.parent).notes
    )


def test_rows_in_a_write_ahead_log_are_read_and_the_input_is_untouched(tmp_path):
    file = data_file(make(tmp_path / "live", "sqlite3", range(50), 0))
    later = data_file(make(tmp_path / "later", "sqlite3", range(50, 80), 0))
    with closing(sqlite3.connect(file)) as database, closing(sqlite3.connect(later)) as source:
        database.execute("PRAGMA journal_mode=WAL")
        rows = source.execute("SELECT topic_id, timestamp, data FROM messages")
        database.executemany("INSERT INTO messages (topic_id, timestamp, data) VALUES (?, ?, ?)", rows)
        database.commit()
        crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    before = {entry.name: entry.read_bytes() for entry in crashed.iterdir()}
    assert_rows(read_all(crashed), range(80))
    assert before == {entry.name: entry.read_bytes() for entry in crashed.iterdir()}


def test_foxy_schema_and_metadata(tmp_path):
    file = data_file(make(tmp_path / "foxy", "sqlite3", range(30), 0))
    with closing(sqlite3.connect(file)) as database:
        database.executescript("DROP TABLE schema; DROP TABLE metadata; DROP TABLE message_definitions")
    information = {
        "version": 4,
        "storage_identifier": "",
        "relative_file_paths": ["foxy/foxy.db3"],
        "message_count": 30,
    }
    (file.parent / "metadata.yaml").write_text(yaml.dump({"rosbag2_bagfile_information": information}))
    for path in (file.parent, file.parent / "metadata.yaml"):
        assert_rows(read_all(path), range(30))


@pytest.mark.parametrize("kind", ["sqlite3", "mcap-file", "ros1"])
def test_split_files_are_read_in_numeric_order_without_metadata(kind, tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(12):
        file = data_file(make(tmp_path / f"p{part}.bag", kind, range(5 * part, 5 * part + 5), 0))
        ending = {"sqlite3": "db3", "mcap-file": "mcap.zstd", "ros1": "bag"}[kind]
        file.rename(tmp_path / "split" / f"run_{part}.{ending}")
    (tmp_path / "split" / f"run_12.{ending}").touch()
    read = read_all(tmp_path / "split")
    assert_rows(read, range(60))
    assert "no usable metadata.yaml" in read.notes and f"run_12.{ending} is empty" in read.notes


def test_parts_named_as_lyrical_does_are_read_in_order_without_metadata(tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(12):
        file = data_file(make(tmp_path / f"p{part}", "mcap", range(5 * part, 5 * part + 5), 0))
        file.rename(tmp_path / "split" / f"{part}_run_7_2026_05_01-10_{part // 2:02}_{part % 2 * 30:02}.mcap")
    assert_rows(read_all(tmp_path / "split"), range(60))
    make(tmp_path / "other", "mcap", range(5), 0)
    data_file(tmp_path / "other").rename(tmp_path / "split" / "12_walk_2026_05_01-11_00_00.mcap")
    with pytest.raises(InputError, match="several recordings"):
        read_all(tmp_path / "split")


def test_a_missing_part_is_named(tmp_path):
    bag = make(tmp_path / "bag", "mcap", range(20), 0)
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"]["relative_file_paths"].append("bag_1.mcap")
    (bag / "metadata.yaml").write_text(yaml.dump(metadata))
    assert "missing: bag_1.mcap" in read_all(bag).notes


def test_unrelated_bags_in_one_folder_are_not_joined(tmp_path):
    for name in ("monday.bag", "tuesday.bag"):
        make(tmp_path / name, "ros1", range(5), 0)
    with pytest.raises(InputError, match="name one of monday.bag, tuesday.bag"):
        Bag(tmp_path)


def test_unpacked_copies_are_removed(bags, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    bag = Bag(bags["sqlite3-file"])
    assert list(tmp_path.iterdir())
    del bag
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["mcap", "mcap-storage"])
def test_a_record_over_the_limit_is_refused(bags, kind, monkeypatch):
    monkeypatch.setattr(mcap, "MAX_RECORD_SIZE", 50_000)
    with pytest.raises(InputError, match="over the limit"):
        read_all(bags[kind])


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"hello", "does not begin like"), (b"version https://git-lfs", "git lfs pull")],
)
def test_a_file_that_is_no_bag(content, cause, tmp_path):
    (tmp_path / "x.mcap").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_all(tmp_path / "x.mcap")
