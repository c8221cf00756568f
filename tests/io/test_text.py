import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scenes.synthetic import measured

import torchdenoise as td


def opened(tmp_path, text, encoding="utf-8", name="f.csv", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return td.open_recording(tmp_path / name, **options)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    seed=st.integers(0, 999),
    rows=st.sampled_from([12, 60, 900]),
    separators=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from(
        [
            [],
            ["Run 7 of the cold test"],
            ["# logged by DAQ 2.1"],
            ["Model{0}MSO54", "Record Length{0}900", ""],
        ]
    ),
    header=st.sampled_from(["plain", "quoted", "units", "none"]),
    number=st.sampled_from(["{:.6f}", "{:.7E}", "{!r}"]),
    blank_rows=st.booleans(),
    trailing=st.booleans(),
)
def test_any_dialect_gives_the_same_table(
    tmp_path_factory,
    seed,
    rows,
    separators,
    encoding,
    newline,
    preamble,
    header,
    number,
    blank_rows,
    trailing,
):
    (delimiter, decimal), values = separators, np.random.default_rng(seed).normal(0, 50, (rows, 2))
    # Between spaces, a title right above a table without a header cannot be told from a header.
    assume(not (delimiter == " " and header == "none" and preamble))
    names = ["time", "detµ", "acc"]
    table = {
        "plain": [names],
        "quoted": [[f'"{n}"' for n in names]],
        "units": [names, ["ms", "µV", "g"]],
        "none": [],
    }[header]
    step = 4.0 if header == "units" else 0.004
    table = table + [
        [number.format(v).replace(".", decimal) for v in (i * step, *row)] for i, row in enumerate(values.tolist())
    ]
    lines = [line.format(delimiter) for line in preamble] + [
        delimiter.join(row) + delimiter * trailing for row in table
    ]
    if blank_rows:
        lines[-3:-3] = ["", delimiter * 2]
    recording = opened(tmp_path_factory.mktemp("text"), newline.join(lines) + newline, encoding)
    assert recording.names == (["ch0", "ch1"] if header == "none" else names[1:])
    source = recording.select(recording.names[0])
    assert source.fs == 250 and source.unit(recording.names[0]) == ("µV" if header == "units" else "")
    np.testing.assert_allclose([recording.read(name) for name in recording.names], values.T, atol=1e-5)


@pytest.mark.parametrize(
    ("heading", "cell", "start"),
    [
        ("Time (s)", lambda i: f"{5 + i / 100}", 5),
        ("t [ms]", lambda i: f"{10 * i}", 0),
        ("timestamp", lambda i: f"{1704067200000 + 10 * i}", 1704067200),
        ("when", lambda i: f"2024-01-01T01:00:00.{i:02}+01:00", 1704067200),
        ("Zeit", lambda i: f"02.01.2024 00:00:00.{i:02}", 1704153600),
        ("Date,Time", lambda i: f"01/13/2024,12:00:00.{i:02} AM", 1705104000),
        ("clock", lambda i: f"23:59:59.{80 + i}" if i < 20 else f"00:00:00.{i - 20:02}", 86399.8),
    ],
)
def test_a_time_column_gives_rate_and_start_and_is_no_sensor(tmp_path, heading, cell, start):
    recording = opened(tmp_path, f"{heading},a,b\n" + "".join(f"{cell(i)},{i % 7},{i % 3}\n" for i in range(50)))
    source = recording.select("a")
    assert (recording.names, source.fs, source.start, source.length) == (
        ["a", "b"],
        100,
        pytest.approx(start, abs=1e-6),
        50,
    )


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("a\tb\n" + "1,234\t5,678\n" * 9, "line 2.*data.decimal", {"decimal": ","}),
        (
            "time,a\n" + "".join(f"01/02/2024 10:00:0{i},1\n" for i in range(9)),
            "line 2.*data.day_first",
            {"day_first": True},
        ),
        ("time,a\n" + "".join(f"{2 * i},1\n" for i in range(9)), "data.time_unit", {"time_unit": "ms"}),
        ("a,a\n" + "1.5,2\n" * 9, "data.names", {"names": ["a", "b"]}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, text, message, option):
    with pytest.raises(td.InputError, match=message):
        opened(tmp_path, text)
    assert len(opened(tmp_path, text, **option).pieces["a"][0].data) == 9


@pytest.mark.parametrize(
    ("line", "bad"),
    [(2, "about 1.5,2.5"), (3, "0.5,oops"), (20, "oops,0.5"), (20, "0.5,1.5,2.5"), (41, "0.5")],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, line, bad):
    lines = ["a,b", *["1.5,2.5"] * 40]
    lines[line - 1] = bad
    with pytest.raises(td.InputError, match=f"line {line}:"):
        opened(tmp_path, "\n".join(lines) + "\n")


def test_a_last_row_that_was_never_finished_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(td.DataWarning, match="ends in the middle of a row"):
        assert len(opened(tmp_path, "a,b\n" + "1.5,2.5\n" * 40 + "0.5", fs=1).read("a")) == 40


def test_units_in_the_cells_are_refused_not_dropped(tmp_path):
    with pytest.raises(td.InputError, match="line 2: '1.5 mV'"):
        opened(tmp_path, "a,b\n" + "1.5 mV,2.5\n" * 9)


def test_empty_cells_are_missing_samples_and_a_counter_is_no_sensor(tmp_path):
    recording = opened(
        tmp_path, ",a,b,label\n" + "".join(f"{i},{'' if i == 4 else i % 3},NaN,ok\n" for i in range(9)), fs=10
    )
    assert recording.names == ["a", "b"] and np.isnan(recording.read("a")).nonzero()[0].tolist() == [4]


def test_repeated_and_missing_timestamps_keep_the_channels_aligned(tmp_path):
    numbers = [*range(300), 299, *range(300, 400), *range(402, 700), *range(900, 1000)]
    with pytest.warns(td.DataWarning, match="1 rows that repeat.*1 gaps of up to 2"):
        recording = opened(tmp_path, "t,a,b\n" + "".join(f"{n / 200},{n},{-n}\n" for n in numbers))
    source = recording.select("a")
    assert (source.fs, source.segments, source.gaps("b")) == (200, [(0, 700), (900, 1000)], [(3.5, 1.0)])
    assert np.array_equal(recording.read("a")[:700], np.arange(700)) and np.array_equal(
        recording.read("b")[900:], -np.arange(900, 1000)
    )


def test_coarse_timestamps_are_not_gaps(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for fs in (400, 833, 3000):
            source = opened(tmp_path, "time,a\n" + "".join(f"{n / fs:.3f},{n % 5}\n" for n in range(9000))).select("a")
            assert source.fs == pytest.approx(fs, rel=1e-4) and source.segments == [(0, 9000)]


ROWS = [(i, i % 5 - 0.5) for i in range(40)]
LABVIEW = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\n"
SEGMENT = "Samples\t20\t\nY_Unit_Label\tV\t\nDelta_X\t0,001\t\n***End_of_Header***\t\t\nX_Value\tCH1\tComment\n"


@pytest.mark.parametrize(
    "text",
    [
        "Model,DPO4104\nSample Interval,1e-3\n\nTIME,CH1\n" + "".join(f"{i / 1e3 - 0.02:e},{v}\n" for i, v in ROWS),
        "x-axis,CH1\nsecond,Volt\n" + "".join(f"{i / 1e3:+E},{v:+E}\n" for i, v in ROWS),
        "X,CH1,Start,Increment,\nSequence,Volt,-6.0e-03,1.0e-03\n" + "".join(f"{i},{v},\n" for i, v in ROWS),
        "".join(
            f"{['Record Length,40', 'Sample Interval,1e-3'][i] if i < 2 else ','},,{i / 1e3},{v},\n" for i, v in ROWS
        ),
        "# fs = 1000 Hz\n# CH1\n" + "".join(f"{v}\n" for _, v in ROWS),
        LABVIEW + "".join(SEGMENT * (i % 20 == 0) + f"\t{v}\n".replace(".", ",") for i, v in ROWS),
    ],
)
def test_exports_of_oscilloscopes_and_labview(tmp_path, text):
    recording = opened(tmp_path, text, name="CH1.txt")
    assert recording.names == ["CH1"] and recording.select("CH1").fs == 1000
    assert recording.read("CH1").tolist() == [v for _, v in ROWS]


def test_measured_text_files():
    labview = td.open_recording(measured("text/*.lvm"))
    assert (
        labview.names == ["F", "m_1", "m_2"]
        and labview.read("m_2")[0] == 0.24444
        and labview.pieces["F"][0].unit == "g"
    )
    with pytest.warns(td.DataWarning, match="252 rows that repeat.*193 gaps"):
        walk = td.open_recording(measured("text/long_walk.csv")).select("Accelerometer X (g)")
    rows = np.loadtxt(measured("text/long_walk.csv"), delimiter=",", skiprows=1)
    assert walk.fs == pytest.approx(398.5, abs=0.1) and walk.read_inputs(walk.length - 1, walk.length)[0] == rows[-1, 1]


DATED = "".join(f"2024-03-11 {hour:02}:00:00,−0.{hour}5,1013.5,ok\n" for hour in range(24))


def test_typeset_minus_signs_and_a_row_of_totals_below_dates(tmp_path):
    with pytest.warns(td.DataWarning, match="after the table were skipped"):
        recording = opened(tmp_path, f"timestamp,level,pressure,status\n{DATED}Total,−8,24324,\n")
    assert recording.read("level").tolist() == [-float(f"0.{hour}5") for hour in range(24)]


@pytest.mark.parametrize(
    "text",
    [
        "# fs: 10\ndet,acc\nabout 0,1\n" + "0.5,0.25\n" * 20,
        "timestamp,level,pressure,status\n" + DATED.replace("ok", '"o\nk"', 1),
    ],
)
def test_a_spoilt_first_row_is_not_taken_for_a_title(tmp_path, text):
    with pytest.raises(td.InputError, match="line 3"):
        opened(tmp_path, text)


@pytest.mark.parametrize("header", ["Time,det\n(мс),(В)", "Time (毫秒),det"])
def test_a_unit_of_time_in_another_script_is_not_taken_for_seconds(tmp_path, header):
    text = header + "\n" + "".join(f"{row / 10},{row % 3}\n" for row in range(40))
    with pytest.raises(td.InputError, match="not understood as a unit.*data.time_unit"):
        opened(tmp_path, text)
    assert opened(tmp_path, text, time_unit="ms").select("det").fs == 10_000
