"""One spectrum and one register, saved in many ways."""

import pytest

from metrology.errors import InputError
from metrology.formats.reader import read_table_chunks

ROWS = "400,1.5\n410,2.25\n420,-0.125\n"
CLEAN = "Wavelength (nm),Signal\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPECTRA = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "mac": CLEAN.replace("\n", "\r"),
    "dos": CLEAN.replace("\n", "\r\n") + "\x1a",
    "micrometres": "λ [µm],signal\n0.4,1.5\n0.41,2.25\n0.42,-0.125\n",
    "code page": "Wellenlänge [µm];Signal\n0,4;1,5\n0,41;2,25\n0,42;-0,125\n".encode("cp1252"),
    "decimal commas": GERMAN,
    "quoted decimal commas": 'wavelength_nm,signal\n400,"1,5"\n410,"2,25"\n420,"-0,125"\n',
    "tabs and commas": GERMAN.replace(";", "\t"),
    "spaces and commas": GERMAN.replace(";", " "),
    "commas in titles": "Lamp 3, run 2\nRoom 4, bench 1\nDemo, operator\nA, B\nC, D\n" + GERMAN,
    "spaced": "  Wavelength (nm)   Signal\n" + ROWS.replace(",", "    "),
    "spaced phrases": "My lamp\nWavelength (nm) Net signal (a.u.)\n" + ROWS.replace(",", " "),
    "aligned phrases": "wavelength_nm   net lamp signal\n" + ROWS.replace(",", "    "),
    "spaced units": "Wavelength Signal\nnm counts\n" + ROWS.replace(",", " "),
    "aligning tabs": "wavelength_nm\tsignal\n" + ROWS.replace(",", "\t\t"),
    "markdown": "|wavelength_nm|signal|\n|---|---|\n|400|1.5|\n|410|2.25|\n|420|-0.125|\n",
    "numpy": "# wavelength_nm signal\n" + ROWS.replace(",", " "),
    "commented header": "# made by hand\n#wavelength_nm,signal\n" + ROWS,
    "comments": '# 5" lamp, "new\n' + CLEAN.replace("410", "# lamp, warm\n410") + "% done\n",
    "settings": "Operator,Demo\nExposure,100\nAverages,5\nSerial,123\nGain,1\nSlit,2\n\n" + CLEAN,
    "count line": "3\n" + CLEAN,
    "long heading": "".join(f"Setting {n}: on\n" for n in range(150)) + CLEAN,
    "units row": "wavelength,signal\nnm,a.u.\n" + ROWS,
    "bracketed units": "Wavelength,Signal\n[nm],[-]\n\n" + ROWS,
    "repeated units": "Wavelength (nm),Signal\nnm,\n" + ROWS,
    "units for a header": "nm,%T\n" + ROWS,
    "group row": "Axis,Values\n" + CLEAN,
    "upper case": CLEAN.upper(),
    "blank rows": "\n,\n" + CLEAN.replace("\n", "\n\n , \n"),
    "separator line": "sep=;\n" + GERMAN,
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "index column": ",wavelength_nm,signal\n0,400,1.5\n1,410,2.25\n2,420,-0.125\n",
    "trailing separators": "wavelength_nm,signal\n" + ROWS.replace("\n", ",\n"),
    "remarks": "wavelength_nm,lamp,remarks\n400,1.5,\n410,2.25,a; b\n420,-0.125,ok\n",
    "end mark": CLEAN + "End of data\n",
    "typography": "wavelength_nm,signal\n400,１.５\n410,2.25D0\n420,−0.125\n",
    "units in cells": "wavelength_nm,signal\n" + ROWS.replace(",", " nm,"),
}
REGISTER = "tag,name,kind,serial,interval_months\n"


@pytest.mark.parametrize("form", SPECTRA)
def test_a_spectrum_reads_the_same(read, form):
    table = read(SPECTRA[form])
    assert table.numbers("wavelength_nm") == pytest.approx([400, 410, 420])
    assert table.numbers("signal").tolist() == [1.5, 2.25, -0.125]
    assert not table.warnings


@pytest.mark.parametrize(
    "title",
    ["", "My lamp\n", "# a note\n", "Exposure,100\n", "TYPE,UV\nFIRST,400\nPOINTS,3\nXYDATA\n"],
)
def test_a_session_names_the_columns_of_a_file_with_no_header(read, title):
    table = read(title + ROWS, columns={"wavelength_um": 1, "value": 2})
    assert table.numbers("wavelength_nm").tolist() == [400e3, 410e3, 420e3]
    assert table.others("wavelength_nm") == ["value"]


def test_a_files_own_unit_is_converted_not_relabelled(read):
    table = read(CLEAN, columns={"wavelength_um": "wavelength"})
    assert table.numbers("wavelength_um") == pytest.approx([0.4, 0.41, 0.42])


@pytest.mark.parametrize(
    "content, values",
    [
        ("indicated\n1.5\n", [1.5]),
        ("1.5\n2\n", [1.5, 2]),
        ("Run 3, bench 2\nindicated (°C)\n1.5\n2\n3\n", [1.5, 2, 3]),
        ("indicated (°C)\n1,5\n2,25\n", [1.5, 2.25]),
        ("Run 3\nindicated value\n1.5\n", [1.5]),
    ],
)
def test_one_column(read, content, values):
    table = read(content)
    assert [table.numbers(header.title).tolist() for header in table.headers] == [values]


def test_numbers_as_titles(read):
    table = read("wavelength_nm,450,550\n400,1,2\n410,3,4\n")
    assert table.others("wavelength_nm") == ["450", "550"]
    assert table.numbers("550").tolist() == [2, 4]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "rows",
    [
        ["A-1,Lamp,source,,"],
        ["A,Reference,source,,", "B,Meter,instrument,007,12", "C,Meter,instrument,008,12"],
        ["#1,Lamp,source,,", "#2,Meter,instrument,007,12", "# 3,Meter,instrument,,"],
        ["K,m,source,,", "2,Meter,instrument,1,12", "END,Total,source,,"],
        ["1,Lamp,source", "%2,Meter,instrument,007,12", "!3,Meter,instrument"],
        ["A,Old lamp 2,source,,", "B,Old lamp 3,source,,", "Total,Lamp,source,,"],
    ],
)
def test_no_row_of_a_register_is_lost(read, rows, delimiter):
    table = read(("Our register,,,,\n" + REGISTER + "\n".join(rows)).replace(",", delimiter))
    assert table.text("tag") == [row.split(",")[0] for row in rows]


def test_aligned_text_may_hold_spaces(read):
    table = read(
        "tag   name         kind\nA-1   Old lamp     source\nB-2   Power meter  instrument\n"
    )
    assert table.text("name") == ["Old lamp", "Power meter"]


def test_a_quoted_cell_may_hold_lines_and_separators(read):
    table = read(REGISTER + 'A,"Lamp, old\nRoom 2, shelf 1",source,007,\nB,Meter,instrument,,x\n')
    assert table.text("name")[0] == "Lamp, old\nRoom 2, shelf 1"
    assert table.text("serial") == ["007", ""]
    with pytest.raises(InputError, match="line 4: 'x'"):
        table.numbers("interval_months", blanks=True)


@pytest.mark.parametrize(
    "extra", ["Total,3.625\n", "Mean:,1.2\n", "Measured in the dark\n", "#430,9\n", "\nGain,2\n"]
)
def test_what_is_left_out_is_told(read, extra):
    table = read(CLEAN + extra)
    assert len(table) == 3
    assert "left out" in table.warnings[0]


@pytest.mark.parametrize("header", ["", "wavelength_nm,signal\n"])
@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("row", ["405,n/a", "405,", "4O5,1", "#N/A,1", "405,abc", "about 405,1"])
def test_a_bad_row_is_named_wherever_it_is(read, header, place, row):
    rows = ROWS.splitlines()
    rows.insert(place, row)
    table = read(header + "\n".join(rows), columns={"wavelength_nm": 1, "signal": 2})
    with pytest.raises(InputError, match=f"line {place + 1 + bool(header)}:"):
        table.numbers("wavelength_nm"), table.numbers("signal")


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        ("# nothing\n\n", "is empty"),
        ("wavelength_nm,signal\n", "no rows"),
        ("wavelength_nm,signal\n400,1,5\n410,2,25\n", "line 2: has more cells"),
        (REGISTER + 'A,"Lamp,source,,\nB,Meter,instrument,,\n', "line 2: a quotation mark"),
        (REGISTER + 'A,"Lamp,source,,\nB,5" Meter,instrument,,\n', "line 2: a quotation mark"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "line 3: has 2 of 3"),
        ("Wavelength (nm),signal\nµm,V\n" + ROWS, "its header says nm"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (bytes(range(256)) * 9, "known format"),
        ("<html><table>", "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "save it as .xlsx"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "encoding, name, warned",
    [
        ("cp1252", "Größe été 20 °C", False),
        ("cp1251", "Лампа накаливания", True),
        ("cp1250", "Źródło światła", True),
        ("cp932", "標準ランプ", True),
        ("cp949", "표준 전구", True),
        ("gbk", "标准灯 一号", True),
    ],
)
def test_code_pages(read, encoding, name, warned):
    table = read(f"{REGISTER}A,{name},source,,\n".encode(encoding))
    assert table.text("name") == [name]
    assert [encoding in warning for warning in table.warnings] == [True] * warned


def test_one_stray_byte_does_not_spoil_utf8(read):
    table = read(f"{REGISTER}A,Größe,source,,\n".encode() + b"B,\xe9tag\xc3\xa8re,source,,\n")
    assert table.text("name") == ["Größe", "étagère"]


def test_parts_share_what_only_the_last_row_settles(saved):
    rows = "A;01/02/2024;1,234\n" * 999 + "B;01/31/2024;0,5\nTotal;;9\n"
    parts = list(read_table_chunks(saved("tag;date;value\n" + rows), 400))
    assert [len(part) for part in parts] == [400, 400, 200]
    assert parts[0].numbers("value")[0] == 1.234
    assert str(parts[0].dates("date")[0]) == "2024-01-02"
    assert parts[1].lines[0] == 402
    assert [len(part.warnings) for part in parts] == [0, 0, 1]


def test_a_point_may_be_called_max(read):
    table = read("point,reference,indicated\nmin,1,1.1\nmean,2,2.1\nmax,3,3.1\n")
    assert table.text("point") == ["min", "mean", "max"]


@pytest.mark.parametrize("delimiter", [",", "; ", "\t", "  "])
@pytest.mark.parametrize("middle", ["", "\n", "# warm\n"])
def test_a_long_file_keeps_every_row_and_its_line(read, delimiter, middle):
    rows = [f"{n}{delimiter}{n}.5\n" for n in range(45_000)]
    body = "".join(rows[:32_000]) + middle + "".join(rows[32_000:])
    table = read(f"x{delimiter}y\n{body}Total{delimiter}1\n")
    assert table.numbers("y").tolist() == [n + 0.5 for n in range(45_000)]
    assert (table.lines[31_999], table.lines[-1]) == (32_001, 45_001 + bool(middle))


def test_a_second_header_does_not_hide_the_rows_above_it(read):
    table = read("wavelength_nm,signal\n390,1\n\n" + CLEAN)
    with pytest.raises(InputError, match="line 4: 'Signal'"):
        table.numbers("signal")


def test_a_date_above_a_register_is_no_data(read):
    assert read("Printed,2026-03-04\n\n" + REGISTER + "A,Lamp,source,X1,\n").text("tag") == ["A"]


@pytest.mark.parametrize("separator", [", ", ",\t", " , ", "; "])
def test_gaps_round_separators(read, separator):
    table = read(ROWS.replace(",", separator), columns={"wavelength_nm": 1, "value": 2})
    assert table.numbers("value").tolist() == [1.5, 2.25, -0.125]
