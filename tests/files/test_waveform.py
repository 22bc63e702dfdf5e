import subprocess

import numpy as np
import pytest

from shem.errors import ShemError
from shem.files.waveforms.reader import parse_waveform

FORMS = {
    "plain": ("v", "time,v\n0,0.5\n1e-9,1.25\n"),
    "semicolons": ("v", "RC step, 1 kHz;\n;\ntime;v\n0;0,5\n;\n1E-09;1,250\n"),
    "quoted commas": ("v", 'sep=,\n"time","v"\n"0","0,5"\n"0,000000001","1,25"\n'),
    "spaces": ("v_out", "My RC step\ntime (ns)  v_out (mV)\n0  500\n1  1250\n"),
    "tabs": ("v_out", "time [µs]\tv out / mV\n0\t500\n0,001\t1250\n"),
    "unit row": ("v", "t,v\nns,mV\n0,500\n1,1250\n"),
    "dash for a unit": ("v", "time (ns),v\n-,mV\n0,500\n1,1250\n"),
    "gap for a unit": ("v", "time_ns;v\n;mV\n0;500\n1;1250\n"),
    "no units in their row": ("v", "t (ns),v (mV)\n[-],n/a\n0,500\n1,1250\n"),
    "units twice": ("v", "t (ns),v (mV)\nns,millivolt\n0,500\n1,1250\n"),
    "unit row, time last": ("v", "v,time\n-,ns\n0.5,0\n1.25,1\n"),
    "origin": ("v", "Time\tv\nns\tmV\n\tcold start\n0\t500\n1\t1250\n"),
    "time of day": ("v", "Time,12:30\nstamp,v\n0,0.5\n1e-9,1.25\n"),
    "units in cells": ("v", "t,v\n0,500 mV\n1ns,1.25V\n"),
    "time_ns": ("v_mV", "time_ns,v_mV\n0,.5\n1,1.25\nEnd of data\n"),
    "savetxt": ("v", "# time v\n0 0.5\n# note\n1e-9 1.25\n"),
    "pandas": ("v", ",time,v\n0,0,0.5\n1,1e-9,1.25\n"),
    "time last": ("v", "v,time (ns)\n0.5,0\n1.25,1\n"),
    "notes": ("v", "t;v;note;empty\n0;0,5;cold, dry\n1n;1,25\n"),
    "full width": ("v", "time（ns）,v（mV）\n０,500\n1,1250\n"),
    "headerless": ("y", "Run 3 of 4\n0,0.5\n1n,1.25\n"),
    "margin": ("v", ",,\n,time,v\n,0,0.5\n,1e-9,1.25\n"),
    "repeats": ("v", "time,v\n-1e-9,9\n0,0.5\n1e-9,1\n1e-9,1.25\n"),
    "ltspice": (
        "V_n001",
        "time\tV(n001)\nStep Information: R=1K  (Run: 1/1)\n0.0e+000\t5.0e-001\n1.0e-009\t1.25e+000\n",
    ),
    "tektronix": ("CH1", "Model,MSO54\nRecord Length,3\nLabel,\n\nTIME,CH1\n-1e-9,0\n0,0.5\n1e-9,1.25\n"),
    "tektronix tds": ("y", "Record Length,3,,-1e-9,0,\nSource,CH1,,0,0.5,\n,,,1e-9,1.25,\n"),
    "keysight": ("CH1", "x-axis,1\nsecond,Volt\n-1.0E-09,\n+0.0E+00,+500.0E-03\n+1.0E-09,+1.25E+00\n"),
    "rigol": ("CH1", "X,CH1,Start,Increment,\nSequence,Volt,-3e-09,1e-09\n2,0,\n3,5e-01,\n4,1.25,\n"),
    "rigol ds1000e": ("CH1", "X,CH1,\nSecond,Volt,\n0,5e-01,\n1e-9,1.25,\n"),
    "siglent": ("CH1", "Record Length,Analog:2\nSample Interval,1E-9\nSource,CH1\nSecond,Value\n0,0.5\n1E-9,1.25\n"),
    "siglent sds1000": (
        "CH1",
        "Record Length,2,,Source,CH1\nSample Interval,1E-9,,Second,Volt\n,,,0,0.5\n,,,1E-9,1.25",
    ),
}


@pytest.mark.parametrize(("key", "text"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_waveform(key, text):
    waveform = parse_waveform(text.encode(), "f")
    assert waveform.times.tolist() == [0, 1e-9]
    assert {name: values.tolist() for name, values in waveform.columns.items()} == {key: [0.5, 1.25]}


@pytest.mark.parametrize(
    ("header", "key", "value"),
    [
        ("V(out)", "V_out", 1),
        ("V(ns)", "V_ns", 1),
        ("I(V1)", "I_V1", 1),
        ("V(mV)", "V", 1e-3),
        ("V(out) [mV]", "V_out", 1e-3),
        ("i in µA", "i", 1e-6),
        ("gain (dB)", "gain", 1),
        ("gain[dB]", "gain", 1),
        ("Channel A", "Channel_A", 1),
        ("in", "in_", 1),
    ],
)
def test_names_and_units(header, key, value):
    assert parse_waveform(f"time,{header}\n0,1".encode(), "f").columns == {key: value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("t,v\n0,1\n2,1\n1,1", "line 4: the time goes backwards"),
        ("t,v\n0,1\n0,2\n0,3\n0,4", "more digits"),
        ("t,v\n-2,1\n-1,1", "starts at 0"),
        ("t,v\n0,NaN\n1,1", "line 2, column 2"),
        ("t,v\n#DIV/0!,1\n1,1", "line 2, column 1"),
        ("t,v\n0,1\n#REF!,1", "line 3, column 1"),
        ("t,v\nNaN,1\n1,1", "line 2, column 1"),
        ("t,v\n,1\n1,1\n2,1", "line 2, column 1"),
        ("t,v\nabout 0,1\n1,1", "above line 3"),
        ("t,v (Mv)\n0,1", "ambiguous"),
        ("t,v\n0,1\n1,#N/A", "line 3, column 2"),
        ("t,v\n0,1\n1\n2,1", "line 3"),
        ("t,v\n0,5,1,5", "decimal commas"),
        ("t;v\n1;1,500", "ambiguous"),
        ("t;v\n0,5;1.500", "ambiguous"),
        ("f (Hz),v\n0,1", "an AC sweep"),
        ("t,v (MV)\n0,1", "ambiguous"),
        ("t (ns),v\n1n,1", "both"),
        ("t (ns),v\nus,V\n1,1", "unit ns, but the row below it us"),
        ("t,v (mV)\ns,V\n1,1", "unit mV, but the row below it V"),
        ("t,v\nticks,counts\n1,1", "must be a time"),
        ("time\tV(a)\n0\t1\nStep Information: R=2\n0\t2", "one step only"),
    ],
)
def test_bad_waveforms(text, message):
    with pytest.raises(ShemError, match=message):
        parse_waveform(text.encode(), "f")


@pytest.mark.ngspice
@pytest.mark.parametrize(
    ("options", "keys"),
    [("", ["y1", "y2"]), ("wr_vecnames", ["v_out", "v_in_out"]), ("wr_vecnames wr_singlescale", ["v_out", "v_in_out"])],
)
def test_ngspice_output(tmp_path, options, keys):
    netlist = "rc\nV1 in 0 1\nR1 in out 1k\nC1 out 0 1p\n.control\ntran 20p 3n uic\n"
    netlist += f"set noaskquit {options}\nwrdata out.txt v(out) v(in,out)\nquit\n.endc\n.end\n"
    (tmp_path / "rc.cir").write_text(netlist)
    subprocess.run(["ngspice", "-b", "rc.cir"], cwd=tmp_path, capture_output=True, check=True)
    waveform = parse_waveform((tmp_path / "out.txt").read_bytes(), "out.txt")
    decay = np.exp(-waveform.times / 1e-9)
    assert list(waveform.columns) == keys
    np.testing.assert_allclose(list(waveform.columns.values()), [1 - decay, decay], atol=1e-3)
