"""The manual's walk-throughs run as printed, and its links, messages and statuses are the product's."""

import re
import shlex
from pathlib import Path

import pytest

from qkde_ros.cli.main import main
from qkde_ros.core.faults import EXCLUSIONS, Status, flag_name
from support.tools import launched, needs

ROOT = Path(__file__).resolve().parents[2]
ROBOTS = ["A wheeled robot", "An outdoor robot with GNSS", "A drone"]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.fixture(scope="module", params=ROBOTS)
def walked(request, tmp_path_factory):
    """Runs one robot's `qkde` lines. Gives their folder, their exit statuses, and the launch line."""
    block = re.search(f"## {request.param}\n.*?```sh\n(.*?)```", page("robots.md"), re.S)[1]
    *commands, last = map(shlex.split, block.splitlines())
    if "--report" in block:
        pytest.importorskip("plotly")
    folder = tmp_path_factory.mktemp("robot")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return folder, {" ".join(words[:2]): main(words[1:]) for words in commands}, last


def test_each_robots_attitude_passes_its_check(walked):
    _, statuses, _ = walked
    assert "qkde validate" in statuses and not any(statuses.values()), statuses


@needs("ros2launch", "qkde_ros")
def test_each_robots_recording_replays_with_its_file(walked, rig, monkeypatch):
    folder, _, last = walked
    assert last[:2] == ["ros2", "launch"]
    monkeypatch.chdir(folder)
    rig.peer.destroy_publisher(rig.driver)
    with launched(*last[2:], "rviz:=false", "speed:=10") as run:
        rig.wait(lambda: len(rig.data) > 1000 and "imu_truth" in str(rig.tf[-20:]))
        assert run.finish() == 0 and "left out" not in run.log, run.log


def test_troubleshooting_quotes_each_reason_to_leave_a_source_out():
    quotes = re.findall(r'"([^"\n]{12,})"', page("troubleshooting.md"))
    assert [text for text in EXCLUSIONS.values() if not any(quote in text for quote in quotes)] == []


def test_each_status_is_listed_with_its_value():
    listed = {name: int(value) for value, name in re.findall(r"\| (\d+) \| `(\w+)`", page("faults.md"))}
    assert listed == {flag_name(status): int(status) for status in Status}


def test_every_link_leads_to_a_file_and_a_heading():
    def anchors(path):
        headings = re.findall("^#+ (.*)", path.read_text("utf-8"), re.M)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    broken = []
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / name if name else path
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                broken.append(f"{path.name}: {name}#{anchor}")
    assert broken == []
