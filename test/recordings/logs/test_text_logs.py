"""Text logs as people save them give the clean file's samples, or a refusal that names the remedy."""

import re

import numpy as np
import pytest

from qkde_ros.core.errors import InputError
from support.log_files import ACCEL, GYRO, HEADER, ROWS, STAMP_NS, log_text, read_all

CLEAN = log_text()
G = 9.80665


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **choices):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_all(tmp_path / "log.csv", **choices)

    return read_text


def assert_clean(log, stamp_ns=STAMP_NS):
    np.testing.assert_array_equal(log.stamp_ns, stamp_ns)
    np.testing.assert_allclose(log.gyro, GYRO, rtol=1e-14)
    np.testing.assert_allclose(log.accel, ACCEL, rtol=1e-14)


def with_line(number, line, text=CLEAN):
    lines = text.splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]]) + "\n"


FORMS = {
    "clean": CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "upper case": CLEAN.upper(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted decimal commas": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(".", ","),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "titles": "sep=,\nFlight 3, 12 May\nOffsets,0.1,0.2,0.3,,,\n,,,,,,\n" + CLEAN,
    "commented header": "# logger 1.2\n# " + CLEAN,
    "comment under the header": with_line(2, "# started, at last, after, a, long, long, wait"),
    "comments and blanks": with_line(9, "\n// 1,2,3,4,5,6,7\n,,,,,,\n  ") + "\n\n",
    "repeated header": with_line(20, HEADER),
    "footer": CLEAN + "End of log\n",
    "row of units": with_line(2, "s,rad/s,rad/s,rad/s,m/s²,m/s²,m/s²", CLEAN.replace(" [s]", "")),
    "index column": "".join(f"{at - 1 if at else ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
    "row of no units": with_line(2, "-,-,-,-,-,-,-"),
    "mixed decimal marks": CLEAN.replace(",", ";").replace(";0.", ";0,"),
    "full-width digits": CLEAN.replace("5", "５"),
    "typographic minus": CLEAN.replace("-", "−"),
    "tabs and a note with numbers": CLEAN.replace(",", "\t")
    .replace("\n", "\t60 C, 15 um, 70 m\n")
    .replace("60 C, 15 um, 70 m", "note", 1),
    "a stray quote in a note": CLEAN.replace("\n", ",ok\n").replace("ok\n5.1", '"ok\n5.1'),
    "text in other scripts": CLEAN.replace("\n", ",전멋엮 浇封\n"),
    "a hole of zeros": CLEAN.replace("\n5.20", "\n" + "\0" * (4 << 20) + "5.20"),
    "zeros after a power loss": CLEAN + "\0" * 300,
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    header = "Time (µs),Gyro X (°/s),Gyro Y (°/s),Gyro Z (°/s),Acc X (m/s²),Acc Y (m/s²),Acc Z (m/s²)"
    assert_clean(read(log_text(header, STAMP_NS // 1000, np.degrees(GYRO)), encoding))


@pytest.mark.parametrize(
    ("gyro", "per_rad_s", "accel", "per_m_s2"),
    [
        ("g{}", 1, "a{}", 1),
        ("w{}", 1, "f{}", 1),
        ("{}gyro", 1, "{}acc", 1),
        ("omega_{}", 1, "lin_acc_{}", 1),
        ("angularVelocity{}", 1, "linearAcceleration{}", 1),
        ("gyroRotation{}(rad/s)", 1, "accelerometerAcceleration{}(G)", 1 / G),
        ("w_RS_S_{} [rad s^-1]", 1, "a_RS_S_{} [m s^-2]", 1),
        ("gyro_{}_dps", 180 / np.pi, "acc_{}_g", 1 / G),
        ("g{}_deg_s", 180 / np.pi, "a{}_mps2", 1),
        ("G{} [mdps]", 180e3 / np.pi, "A{} [mg]", 1e3 / G),
        ("Angular rate {} (degrees per second)", 180 / np.pi, "Specific force {} (m/s/s)", 1),
        ("{} (deg/s)", 180 / np.pi, "sensor {} (g)", 1 / G),
        ("imu1.gyro.{}", 1, "imu1.accel.{}", 1),
    ],
)
def test_names_and_units(read, gyro, per_rad_s, accel, per_m_s2):
    header = ",".join(["t", *(form.format(axis) for form in (gyro, accel) for axis in "xyz")])
    assert_clean(read(log_text(header, gyro=GYRO * per_rad_s, accel=ACCEL * per_m_s2)))


@pytest.mark.parametrize(
    "gyro", ["gyro[0],gyro[1],gyro[2]", "gyr1,gyr2,gyr3", "p,q,r", "roll_rate,pitch_rate,yaw_rate"]
)
def test_other_axis_names(read, gyro):
    assert_clean(read(log_text(f"t,{gyro},ax,ay,az")))


def test_columns_in_any_order(read):
    assert_clean(read(log_text("t,az,ay,ax,gy,gz,gx", gyro=ACCEL[:, ::-1], accel=GYRO[:, [1, 2, 0]])))


def test_a_unit_setting_overrules_the_header_and_is_left_to_the_estimator(read):
    text = log_text("t,gx [deg/s],gy [deg/s],gz [deg/s],ax [g],ay [g],az [g]")
    assert_clean(read(text, given={"gyro_unit": "deg/s", "accel_unit": "g"}))
    log = read(text, given={"gyro_unit": "rad/s", "accel_unit": "auto"})
    np.testing.assert_array_equal(log.gyro, GYRO)
    np.testing.assert_allclose(log.accel, ACCEL * G)
    assert "NOT the header's deg/s" in log.notes


def test_what_was_assumed_is_said(read):
    notes = read(log_text("t,gx,gy,gz,ax,ay,az")).notes
    assert "taken as rad/s" in notes and "time from t, in s (judged" in notes


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", "t,gx,gy,gz,ax,ay,az"),
        ("a,b,c,d,e,f,g", "time_s,gx,gy,gz,ax,ay,az"),
        ("Uhr,Dreh A,Dreh B,Dreh C,ax,ay,az", "time=uhr,gx=Dreh A,gy=3,gz=4"),
        ("t,ax,ay,az,gx,gy,gz", "t,gx,gy,gz,ax,ay,az"),
    ],
)
def test_columns_flag(read, header, columns):
    assert_clean(read(log_text(header), columns=columns))


def test_chosen_columns_keep_the_header_s_unit(read):
    text = log_text("Uhr [ms],A [°/s],B [°/s],C [°/s],ax,ay,az", STAMP_NS // 10**6, np.degrees(GYRO))
    assert_clean(read(text, columns="time=Uhr,gx=A,gy=B,gz=C"))


@pytest.mark.parametrize(
    ("text", "columns", "remedy"),
    [
        (log_text(""), None, "no header.*--columns"),
        (log_text("t,a,b,c,d,e,f"), None, "its columns are t, a, b.*--columns"),
        (
            log_text("t,gyro1_x,gyro1_y,gyro1_z,gyro2_x,gyro2_y,gyro2_z"),
            None,
            "several sets.*--columns gx=NAME",
        ),
        ("# rates in °/s\n" + CLEAN, None, "mentions deg/s.*gyro_unit"),
        ("row," + CLEAN, None, "no header that fits"),
        (log_text("t,gx,gy,gz,gx,gy,gz"), None, "several sets"),
        (log_text("t,gx [LSB],gy [LSB],gz [LSB],ax,ay,az"), None, "gyro_unit"),
        (log_text("t,gx [deg/s],gy [rad/s],gz [rad/s],ax,ay,az"), None, "gyro_unit"),
        (log_text(gyro=np.rint(GYRO * 131), accel=np.rint(ACCEL * 1670)), None, "raw counts"),
        (CLEAN.replace(".", ","), None, "--columns"),
        (log_text(times=[f"{stamp / 1e9:.2f}".replace(".", "!") for stamp in STAMP_NS]), None, "sample_rate"),
        (re.sub(r";9\.\d+", ";9,810", CLEAN.replace(",", ";")), None, r"line \d+: '9,810' is unclear"),
        (HEADER + "\n", None, "no rows of numbers"),
        ("", None, "no rows of numbers"),
        (CLEAN + "1" * 1_048_577, None, "line 42: longer than the limit"),
        (CLEAN, "gx=2", "all of gx, gy, gz"),
        (CLEAN, "gx=gyro_k", "no single column 'gyro_k': did you mean"),
        (CLEAN, "gx=2,gy=2,gz=3", "two roles"),
        (CLEAN, "speed=2", "not one of time"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(read, text, columns, remedy):
    with pytest.raises(InputError, match=remedy):
        read(text, columns=columns)


@pytest.mark.parametrize(
    "line", ["5.40,0.1,0.2", "5.40,0.1,0.2,0.3,1,2,3,5.41,0.1", "5.40,0.1,0.%2,0.3,1,2,3"]
)
def test_a_garbled_row_is_skipped_and_named(read, line):
    log = read(with_line(12, line))
    assert_clean(log)
    assert "skipped 1 unreadable rows, the first at line 12" in log.notes


@pytest.mark.parametrize("text", ["", CLEAN])
def test_thirty_gigabytes_of_zeros_are_not_read_through(tmp_path, text):
    with (tmp_path / "log.csv").open("w") as file:
        file.write(text)
        file.truncate(30 << 30)  # a hole, which takes no disk
    if text:
        assert_clean(log := read_all(tmp_path / "log.csv"))
        assert "goes on with zero bytes" in log.notes
    else:
        with pytest.raises(InputError, match="no rows of numbers"):
            read_all(tmp_path / "log.csv")


def test_a_log_of_many_blocks_keeps_its_rows_line_numbers_and_sparse_readings(read):
    rows = np.arange(60_000)
    lines = [f"{1_700_000_000 + row // 100}.{row % 100:02}0000001,,,,{row},0,9.8" for row in rows]
    lines = [f"{line}\n{line[:20]},{row},0.5,0,,," for row, line in enumerate(lines)]
    log = read("\n".join([HEADER, *lines[:50_000], "1,2", *lines[50_000:]]))
    np.testing.assert_array_equal(log.stamp_ns, 1_700_000_000_000_000_001 + rows * 10**7)
    np.testing.assert_array_equal([log.gyro[:, 0], log.accel[:, 0]], [rows, rows])
    assert "skipped 1 unreadable rows, the first at line 100002" in log.notes


def test_absent_values_are_still_samples(read):
    log = read(CLEAN + "5.40,NaN,0,0,1,2,3\n5.41,1,,N/A,,,\n")
    assert len(log.gyro) == ROWS + 2
    np.testing.assert_array_equal(log.gyro[-2:], [(np.nan, 0, 0), (1, np.nan, np.nan)])
    assert np.isnan(log.accel[-1]).all()
