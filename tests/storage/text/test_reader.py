"""Traces, sequences and configs as people save them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acqd import open_run
from acqd.errors import FileError
from acqd.storage.text import read_toml
from acqd.storage.text.sequences import read_sequence

VALUES = [0.5, 1250.25, -3.0, 7.125, 0.0, 44.5, 2.0]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="saved.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def trace_in(path):
    with open_run(path) as run:
        return run.raw(1).intensities.tolist()


@pytest.mark.parametrize(
    ("separator", "mark"), [(",", "."), *((s, m) for s in (";", "\t", "  ", "; ") for m in ".,")]
)
@given(
    encoding=st.sampled_from(ENCODINGS),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    columns=st.integers(1, 3),
    has_header=st.booleans(),
    title=st.sampled_from([[], ["Messung 3, 12 °C", ""], ["# scope 2"], ["2024-05-01"]]),
    number=st.sampled_from(["{:g}", "{:.4f}", "{:.6E}", '"{:g}"']),
)
@settings(max_examples=15)
def test_any_way_of_saving_gives_the_same_trace(
    saved, separator, mark, encoding, line_end, columns, has_header, title, number
):
    rows = [["index", "Zeit(µs)", "Intensität"]] * has_header
    for row, value in enumerate(VALUES):
        cells = [str(row), number.format(row * 12.5), number.format(value)]
        rows.append([cell.replace(".", mark) for cell in cells])
    lines = [*title, *(separator.join(cells[-columns:]) for cells in rows), ""]
    assert trace_in(saved(line_end.join(lines), encoding)) == VALUES


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,5\n1,9\n2,7\n", [5, 9, 7]),
        ("5,9,7\n", [5, 9, 7]),
        ("sep=;\n0;5;\n1;9;\n2;7;\n;;\n", [5, 9, 7]),
        (",0\n0,5\n1,9\n2,7\n", [5, 9, 7]),
        ("intensity,error\n5,2\n9,3\n7,2\n", [5, 9, 7]),
        ("scan,counts\n2,7\n1,9\n0,5\nTotal,21\n", [5, 9, 7]),
        ('0,"1,234.5"\n1,9\n2,\uff17\n', [1234.5, 9, 7]),
        ("0;1.234,5\n1;9\n2;\u22127\n", [1234.5, 9, -7]),
    ],
)
def test_layouts(saved, text, values):
    assert trace_in(saved(text)) == values


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), ("  ", "."), (";", ",")])
def test_a_long_file_is_read_and_checked_to_its_end(saved, separator, mark):
    values = VALUES * 300
    rows = [f"{row}{separator}{value}".replace(".", mark) for row, value in enumerate(values)]
    assert trace_in(saved("\n".join(["title", "", *rows]))) == values
    for damaged in ("2100", f"2100{separator}nan", f"2200{separator}1"):
        with pytest.raises(FileError, match="line 2101"):
            trace_in(saved("\n".join([*rows, damaged])))


@pytest.mark.parametrize("piece", ["1\n", "1 ", "a"])
def test_text_past_the_limits_is_refused(saved, piece):
    with pytest.raises(FileError, match="the limit is"):
        trace_in(saved(piece * 5_000_000))


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "gbk"])
def test_headings_in_any_code_page(saved, encoding):
    assert trace_in(saved("Время;Сигнал\n0;5\n1;9\n2;7\n", encoding)) == [5, 9, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,oops\n2,7\n3,1\n", "line 2: '1,oops' does not fit"),
        ("0,5\n1,\n2,7\n3,1\n", "line 2"),
        ("t,y\n0,#N/A\n1,9\n2,7\n3,1\n", "line 2"),
        ("t,y\nn/a,5\n1,9\n2,7\n3,1\n", "line 2"),
        ("y\n#DIV/0!\n9\n7\n", "line 2"),
        ("5\n9\n7\nn/a\n", "line 4"),
        ("0,5\n1,NaN\n2,7\n", "line 2: 'NaN' is not a usable number"),
        ("0,5\n1,9\n2,7\n6,1\n7,4\n", "rows are missing between 2 and 6"),
        ("0;5\n1;1.234\n2;7\n", "'1.234' is ambiguous"),
        ("0;5.5\n1;9,5\n2;7\n", "decimal mark"),
        ("0,5,1\n1,9,8\n2,6,2\n", "columns 2, 3 could each be the signal.*--column"),
        ("0,5 mV\n1,9 mV\n2,7 mV\n", "no signal|not a plain number"),
        ("0 ms;5\n1 ms;9\n2 ms;7\n", "line 1: '0 ms' is not a plain number"),
        ("0,(0.5)\n1,(0.9)\n2,0.7\n", "minus sign in front"),
        ("t,y\nabout 0,5\n1,9\n2,7\n3,1\n", "line 2"),
        ("time_ms,intensity\n0,\n1,\n2,\n", "no signal"),
        ("scan,bin,intensity\n0,4,5\n0,9,2\n1,4,7\n", "reads only traces"),
        ("time,intensity\n", "no rows of numbers"),
        ("PK\3\4\0\0rest of a workbook", "save the workbook as CSV"),
        ("", "is empty"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(saved, text, message):
    with pytest.raises(FileError, match=f"saved.csv.*(?:{message})"):
        trace_in(saved(text))


def test_a_heading_with_a_unit_gives_the_time_axis(saved):
    with open_run(saved("Zeit;U\n(µs);(V)\n10;5\n22,5;9\n35;7\n", "cp1252")) as run:
        assert run.drift_ms == pytest.approx([0.01, 0.0225, 0.035])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0010111",
        "# maximal\r\n001\r\n0111\r\n",
        "Gate of 3 bits\n2024-05-01\n\n0010111\n",
        "sequence = [0, 0, 1, 0, 1, 1, 1]\n",
        "0;0;1;0;1;1;1\n",
        "bits\n0,0,1,0,1,1,1\n",
        "bit\n" + "\n".join("0010111"),
        "\n".join(f"{int(bit):.2e}" for bit in "0010111"),
        "element,open\n" + "\n".join(f"{n},{bit}" for n, bit in enumerate("0010111")),
    ],
)
def test_sequences_keep_their_leading_zeros(saved, text, encoding):
    assert read_sequence(saved(text, encoding)) == "0010111"


@pytest.mark.parametrize("text", ["1\n2\n0\n", "NaN\n1\n1\n0\n", "#REF!,1,1,0\n"])
def test_a_sequence_holds_only_bits(saved, text):
    with pytest.raises(FileError, match="only 0 and 1"):
        read_sequence(saved(text))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_toml_from_notepad(saved, encoding):
    path = saved("# in µs\r\n[method]\r\nopen_us\u00a0= 100\r\n", encoding, "lab.toml")
    assert read_toml(path) == {"method": {"open_us": 100}}


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ('name = "Müller"', "cp1252", "code page"),
        ('name = "表"\n', "cp932", "code page"),
        ("name = “tune mix”", "utf-8", "straight quotes"),
        ("length_m = 2,1\n", "utf-8", "line 1.*with a point"),
        ('port = "\\\\.\\COM3"\n', "utf-8", "single quotes"),
    ],
)
def test_toml_mistakes_are_explained(saved, text, encoding, message):
    with pytest.raises(FileError, match=message):
        read_toml(saved(text, encoding, "lab.toml"))
