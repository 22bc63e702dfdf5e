"""Simulators' and instruments' own formats, and what a table shows of its times."""

import gzip
import subprocess

import numpy as np
import pytest

from shem.errors import ShemError
from shem.files.waveforms.reader import parse_waveform

TIMES, A, B = [0, 1e-9, 2e-9], [0.5, 1.25, 2], [3, 2, 1]


def read(data):
    return parse_waveform(data.encode() if isinstance(data, str) else data, "f")


def rawfile(body, flags="real", encoding="utf-8", more="", gap="\n"):
    header = f"Title: * µ\nDate: -\nPlotname: Transient Analysis\nFlags: {flags}\nNo. Variables: 3\nNo. Points:  3 \n"
    header += f"{more}Variables:{gap}\t0\ttime\ttime\n\t1\ta\tvoltage\n\t2\tb\tvoltage\n"
    if isinstance(body, str):
        return f"{header}Values:\n{body}".replace("\n", "\r\n").encode(encoding)
    return f"{header}Binary:\n".encode(encoding) + body


def points(types, times=TIMES):
    return np.array(list(zip(times, A, B, strict=True)), types).tobytes()


def lvm(columns, *segments, separator="\t"):
    text = f"LabVIEW Measurement|\nX_Columns|{columns}\n***End_of_Header***|\n|\n" + "|\n".join(segments)
    return text.replace("|", separator)


LVM = "Channels|2\nY_Unit_Label|mV|Volts\nX0|{0}|{0}\nDelta_X|1E-9|1E-9\n***End_of_Header***\nX_Value|a|b|Comment\n"
TEXT_POINTS = "0\t\t0\n\t0.5\n\t3\n1\t\t1e-9\n\t1.25\n\t2\n2\t\t2e-9\n\t2\n\t1\n"
FORMS = {
    "doubles": rawfile(points("<f8,<f8,<f8")),
    "gzipped": gzip.compress(rawfile(points("<f8,<f8,<f8"))),
    "spectre": rawfile(points(">f8,>f8,>f8"), gap=""),
    "ltspice": rawfile(points("<f8,<f4,<f4", [0, -1e-9, 2e-9]), "real forward", "utf-16-le"),
    "ltspice double": rawfile(points("<f8,<f8,<f8"), "real forward double", "utf-16-le"),
    "ltspice fast": rawfile(np.float64(TIMES).tobytes() + np.float32([A, B]).tobytes(), "real forward fastaccess"),
    "ltspice text": rawfile(TEXT_POINTS, "real forward", "utf-16-le"),
    "vcsv": ";Version, 1, 0\n;/a,;/b\n;X, Y,;X, Y\n;Re, Re,;Re, Re\n;time, V,;time, I\n;ns, mV,;ps, A\n"
    "0,500,0,3\n1,1250,2000,1\n2,2000,,\n",
    "viva, first trace shorter": "/a X,/a Y,/b X,/b Y\n0,0.5,0,3\n2e-9,2,1e-9,2\n , ,2e-9,1\n , ,3e-9,0\n",
    "multisim": "X--Trace 1::[a],Y--Trace 1::[a],,X--Trace 2::[b],Y--Trace 2::[b]\n"
    "0,0.5,,0,3\n2e-9,2,,1e-9,2\n,,,2e-9,1",
    "labview segments": lvm("No", LVM.format(0) + "|500|3|cold\n|1,250E3|2\n", LVM.format("2E-9") + "|2000|1\n"),
    "labview commas": lvm("One", LVM.format(0) + "0|500|3\n1e-9|1250|2\n2e-9|2000|1\n", separator=","),
    "labview multi": lvm("Multi", "Channels|2\nX_Value|a|X_Value|b|Comment\n0|0.5|0|3\n2e-9|2|1e-9|2\n||2e-9|1\n"),
    "gw instek": "Memory Length,3,Memory Length,3,\nSource,a,Source,b,\nWaveform Data,,Waveform Data,\n"
    "0,0.5,0,3,\n1e-9,1.25,1e-9,2,\n2e-9,2,2e-9,1,\n",
    "tektronix": "Record Length,3,Points,0,0.5,,Record Length,3,Points,0,3\nSource,a,,1e-9,1.25,,Source,b,,1e-9,2\n"
    ",,,2e-9,2,,,,,2e-9,1\n",
    "two clocks": "Time (ns),a,Time (ps),b\n0,0.5,0,3\n1,1.25,2000,1\n2,2,,\n",
    "pandas' two clocks": "time,a,time.1,b\n0,0.5,0,3\n2e-9,2,1e-9,2\n,,2e-9,1\n",
    "numbered clocks": "t1,a,t2,b\n0,0.5,0,3\n1e-9,1.25,1e-9,2\n2e-9,2,2e-9,1\n",
    "a clock for each channel": "a time,a,b time,b\n0,0.5,0,3\n1e-9,1.25,2e-9,1\n2e-9,2,,\n",
    "time twice": "time_s,time_ns,a,b\n0,0,0.5,3\n1e-9,1,1.25,2\n2e-9,2,2,1\n",
    "time again at the end": "time,a,b,Time (ns)\n0,0.5,3,0\n1e-9,1.25,2,1\n2e-9,2,1,2\n",
    "row numbers": "n,a,b,timeNs\n1,0.5,3,0\n2,1.25,2,1\n3,2,1,2\n",
    "t last": "a,b,t\n0.5,3,0\n1.25,2,1e-9\n2,1,2e-9\n",
    "xyce": "Index TIME a b\n0 0 0.5 3\n1 1e-9 1.25 2\n2 2e-9 2 1\nEnd of Xyce(TM) Simulation\n",
    "units among settings": "Horizontal Units,ns\nVertical Units,mV,V\nTIME,a,b\n0,500,3\n1,1250,2\n2,2000,1\n",
    "qualified units": "Time.ns.,a (mVpp),b [A rms]\n0,500,3\n1,1250,2\n2,2000,1\n",
    "another language": "Время (ns),a,b\n0,0.5,3\n1,1.25,2\n2,2,1\n",
    "maximum first": "t,a,b\n0,1,3\n0,0,3\n1n,1.5,3\n1n,1,1\n2n,2,2\n2n,2,0\n",
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_every_format_gives_the_same_waveform(data):
    waveform = read(data)
    assert (waveform.times.tolist(), list(waveform.columns), waveform.doubts) == (TIMES, ["a", "b"], ())
    np.testing.assert_allclose(list(waveform.columns.values()), [A, B], rtol=1e-15)


def test_ltspice_counts_from_its_offset():
    assert read(rawfile(TEXT_POINTS, "real forward", more="Offset: 1e-3\n")).times[0] == 1e-3


def test_rigol_without_times():
    waveform = read("CH1(mV),t0 = -1e-09s, tInc = 1e-09,\n9,,\n500,,\n1250,,\n2000,,\n")
    assert (waveform.times.tolist(), waveform.columns["CH1"].tolist()) == (TIMES, A)
    assert waveform.description == "Read f: CH1 (from mV) in 3 rows from 0s to 2ns; left out 1 before time 0."


@pytest.mark.parametrize(
    ("headers", "names"),
    [
        ("t,V(in+),V(in-)", ["V_inp", "V_inn"]),
        ("t,v,v", ["v_1", "v_2"]),
        ("t,v,rise time", ["v", "rise_time"]),
        ("t,x,T", ["x", "T"]),
        ("time,T1,t_rise (s)", ["T1", "t_rise"]),
        ("/o (R=1,C=2) X,/o (R=1,C=2) Y,/p Y", ["o_R_1_C_2", "p"]),
    ],
)
def test_names(headers, names):
    assert list(read(f"{headers}\n0,1,2\n1,2,3\n").columns) == names


def test_the_description_names_the_units_that_are_not_scaled():
    assert "v_mV (left in mV) and gap (left in mm)" in read("t,v_mV,gap (mm)\n0,1,2").description


def test_a_viva_trace_also_answers_to_its_whole_header():
    assert read("/out X,/out Y\n0,1\n1e-9,2").aliases == {"out_Y": "out"}


def table(header, axis):
    return "\n".join([header, *(f"{value:.6g},1" for value in axis)])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *((table(f"{header},v", [0, 1, 2]), "numbers the rows") for header in ("", "Sample #", "index", "shot")),
        *((table(f"{header},v", [0, 0.5]), "DC sweep") for header in ("Vgs", "v-sweep", "Rload", "temp")),
        *((table(f"{header},v", [1, 5]), "AC sweep") for header in ("Frequency", "f", "freq_kHz")),
        (table("gm,V(out)", [0, 0.5]), "DC sweep"),
        (table("T (K),v", [0, 0.5]), "must be a time.*T .K."),
        (table("time_days,v", [0, 0.5]), "must be a time"),
        (table("V1,I(R1)", [0, 1, 2]), "DC sweep"),
        (table("/o X,/o Y", [1, 10, 100, 1000]), "AC sweep"),
        (table('v("/o" ?result "dc") X,v("/o" ?result "dc") Y', [0, 1]), "DC sweep"),
        (";Version, 1, 0\n;/o\n;X, Y\n;Re, Re\n;freq, V\n;Hz, V\n1,2\n", "AC sweep"),
        (lvm("One", "Channels|1\nX_Dimension|Frequency\nX_Value|a\n1|2\n"), "AC sweep"),
        (lvm("No", LVM.format(0) + "|1|3\n|1|2\n", LVM.format(0) + "|2|1\n"), "line 20: the time goes backwards"),
        ("Memory Length,2,\nMode,Fast,\nWaveform Data,\n25,\n26,\n", "Detail CSV"),
        ("t,a\n0,0\n0,1\n1,1\n1,2\n2,2\n2,3\n", "many others repeat"),
        ("t,a,t,b\n0,1,5,1\n1,1,6,1", "one span"),
        (rawfile(points("<f8,<f8,<f8")[:-24]), "cut short"),
        (rawfile(TEXT_POINTS[:-3]), "cut short"),
        (rawfile(TEXT_POINTS.replace("1.25", "nan")), "line 16"),
        (rawfile(TEXT_POINTS) * 2, "2 transients"),
        (rawfile(points("<f8,<f4,<f4", [0, 1, 0]), "real forward stepped"), "one step only"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "raw",
)
def test_refusals(data, message):
    with pytest.raises(ShemError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (table("dose,v", [0, 0.5]), "no sign"),
        (table("", range(20)), "number the rows"),
        ("0,1,0,5\n1e-9,2,3e-9,6", "second column of times"),
        (table("", [1, 10, 100, 1000]), "frequency"),
        (table("/o X,/o Y", np.linspace(0, 1.8, 10)), "DC sweep"),
    ],
)
def test_doubts(text, doubt):
    assert doubt in read(text).doubts[0]


NETLIST = """rc 2
V1 in 0 dc 1 ac 1
R1 in out 1k
C1 out 0 1p
.control
op
write all.raw
tran 20p 3n uic
print v(out) v(in,out) i(v1) v(in) > print.txt
set appendwrite
write all.raw
unset appendwrite
ac dec 2 1k 1meg
print v(out) > ac.txt
wrdata ac.dat v(out) v(in)
write ac.raw
dc v1 0 1 0.5
print v(out) > dc.txt
set wr_vecnames filetype=ascii
wrdata dc.dat v(out)
write dc.raw
setplot tran1
write text.raw
print v(out) i(v1)
quit
.endc
.end
"""


@pytest.mark.ngspice
def test_ngspice_output(tmp_path):
    (tmp_path / "rc.cir").write_text(NETLIST)
    subprocess.run(["ngspice", "-n", "-b", "-o", "log.txt", "rc.cir"], cwd=tmp_path, capture_output=True, check=True)
    for name in ("print.txt", "log.txt", "all.raw", "text.raw"):
        waveform = read((tmp_path / name).read_bytes())
        decay = np.exp(-waveform.times / 1e-9)
        assert len(decay) > 150 and waveform.times[-1] == pytest.approx(3e-9)
        np.testing.assert_allclose(waveform.columns["v_out"], 1 - decay, atol=1e-3)
        np.testing.assert_allclose(waveform.columns["i_v1"], -decay / 1000, atol=1e-6)
    assert list(read((tmp_path / "print.txt").read_bytes()).columns) == ["v_out", "v_in_out", "i_v1", "v_in"]
    for name in ("ac.txt", "ac.dat", "ac.raw", "dc.txt", "dc.dat", "dc.raw"):
        with pytest.raises(ShemError, match=name[:2].upper()):
            read((tmp_path / name).read_bytes())
