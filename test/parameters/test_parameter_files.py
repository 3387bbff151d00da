"""Parameter files, as people save them."""

import numpy as np
import pytest
import yaml

from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import SPECS
from qkde_ros.parameters.files import Section, ros_values, sections_offline, write_sections
from qkde_ros.parameters.options import OPTIONS
from qkde_ros.parameters.ownership import own_parameters
from support.parameter_files import read_parameters

BODY = "  ros__parameters:\n    aiding: accel  # 5°/s\n    latency: 4e-3\n    gyro_bias: [1e-3, 0, -0.5]\n"
CLEAN = "/**:\n" + BODY
EXPECTED = {"aiding": "accel", "latency": 0.004, "gyro_bias": [0.001, 0, -0.5]}
OTHER = "ekf:\n  ros__parameters:\n    frequency: 30\n"
FORMS = {
    "clean": CLEAN.encode(),
    "named": f"qkde_node:\n{BODY}".encode(),
    "renamed": f"{OTHER}attitude:\n{BODY}".encode(),
    "beside another node": f"{OTHER}/robot/qkde_node:\n{BODY}".encode(),
    "wildcard beside another node": f"{OTHER}{CLEAN}".encode(),
    "over a wildcard": f"/**:\n  ros__parameters:\n    aiding: none\nqkde_node:\n{BODY}".encode(),
    "nested namespace": ("robot:\n qkde_node:\n" + BODY).encode(),
    "bare": b"aiding: accel\nlatency: 0.004\ngyro_bias:\n- 0.001\n- 0\n- -0.5\n",
    "tabs": CLEAN.replace("  ", "\t").encode(),
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "several documents": f"{CLEAN.replace('accel', 'none')}---\n{OTHER}---\n{CLEAN}---\n".encode(),
    "another's ros_params": f"{OTHER}    ros_params: {{a: 1}}\nb:\n  ros_params: {{c: 2}}\n{CLEAN}".encode(),
    "from a web page": CLEAN.replace("  ", "\u00a0 ")
    .replace("accel", "“accel”")
    .replace("-0", "\u22120")
    .encode(),
    "letter case": CLEAN.replace("aiding", "Aiding").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    (tmp_path / "p.yaml").write_bytes(FORMS[form])
    assert read_parameters(tmp_path / "p.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("__", "_"), "two underscores"),
        (CLEAN + "    aiding: none\n", "line 6.*aiding is given twice"),
        (CLEAN + "   broken: [\n", "line 6"),
        ("a: &x [1]\nb: *x\n", "aliases"),
        (f"left:\n{BODY}right:\n{BODY}", "several nodes"),
        (CLEAN.replace("accel", ""), "aiding has no value"),
        ("".join(f"n{number}:\n{BODY}" for number in range(51)), "over 50 nodes: choose one with --node"),
        (f"/{'**/' * 200}a:\n{BODY}", "over 500 characters"),
        ("just words", "not a parameter file"),
        ("[" * 5000, "not a valid parameter file"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(text, cause, tmp_path):
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        own_parameters(sections_offline(tmp_path / "p.yaml")[0], SPECS, print)


def test_a_value_in_a_code_page_is_not_misread(tmp_path):
    (tmp_path / "p.yaml").write_bytes("aiding: accel\nstate_file: état.json\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: state_file .* save the file as UTF-8"):
        own_parameters(sections_offline(tmp_path / "p.yaml")[0], SPECS | OPTIONS, print)


def test_forty_wildcards_and_thousands_of_sections_are_read(tmp_path):
    """Matching by backtracking would not end."""
    wild = f"/{'**/' * 40}"
    many = "".join(
        f"/r{number}/qkde_node: {{ros__parameters: {{max_gap: {number}}}}}\n" for number in range(4000)
    )
    (tmp_path / "p.yaml").write_text(
        f"{many}{wild}other:\n{BODY}{wild}qkde_node: {{ros__parameters: {{a: 1}}}}"
    )
    assert read_parameters(tmp_path / "p.yaml", "/r77/qkde_node") == {"max_gap": 77, "a": 1}
    assert read_parameters(tmp_path / "p.yaml", "/a" * 40 + "/qkde_node") == {"a": 1}


def test_a_quoted_number_stays_text(tmp_path):
    (tmp_path / "p.yaml").write_text("child_frame: '7'\nfixed_frame: \"1e3\"\n")
    assert read_parameters(tmp_path / "p.yaml") == {"child_frame": "7", "fixed_frame": "1e3"}


def test_written_numbers_are_doubles_for_ros(tmp_path):
    values = {
        "aiding": "accel",
        "gyro_noise": np.float64(1e-5),
        "gyro_bias": (0, np.float64(2e-7), 1),
        "stateless": True,
    }
    write_sections(tmp_path / "p.yaml", [Section("/**", ros_values(values))], "two\nlines: here")
    loaded = yaml.safe_load((tmp_path / "p.yaml").read_text())["/**"]["ros__parameters"]
    assert loaded == {**values, "gyro_bias": [0, 2e-7, 1]}
    assert all(isinstance(part, float) for part in loaded["gyro_bias"])


def test_y_and_n_are_truth_values_unless_quoted(tmp_path):
    (tmp_path / "p.yaml").write_text("publish_tf: n\nreverse_tf: Y\nchild_frame: 'y'\n")
    assert read_parameters(tmp_path / "p.yaml") == {
        "publish_tf": False,
        "reverse_tf": True,
        "child_frame": "y",
    }
