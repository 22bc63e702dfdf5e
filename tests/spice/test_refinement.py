import numpy as np

import shem
from shem.engines.base import Occasion, Rows
from shem.engines.spice.refinement import finer, tightened
from shem.model.draws import stream_key

ROWS, OCCASION = Rows(np.arange(2, dtype=np.int32)), Occasion(shem.Flaws(), stream_key(0, "test"), "test")


def engine_of(tmp_path, text, **measures):
    (tmp_path / "net.cir").write_text(text)
    return shem.MonteCarlo(shem.NetlistSystem(tmp_path / "net.cir"), shem.Task(measures=measures)).engine


def test_refinement_brings_the_same_chips_to_their_closed_forms(tmp_path, ngspice):
    engine = engine_of(
        tmp_path,
        "t\nV1 in 0 pulse(0 1 0 1p 1p 1 2)\nR1 in out 1k\nC1 out 0 1n\nV2 z 0 {agauss(0,1,1)}\n.options reltol=0.01\n"
        "V3 a 0 2\nR3 a d 1\nB3 d 0 i=v(d)*v(d)*v(d)\n.tran 1u 50u\n",
        rise=shem.Measure.at(lambda t, x, p, u: x["v(out)"], 1.5e-6),
        own=lambda y, p, u: y["v(z)"],
    )
    found = [engine.run({}, OCCASION._replace(refinement=level), ROWS).measures for level in (0, 2, 4, 0)]
    errors = [abs(each["rise"][0] - (1 - np.exp(-1.5))) for each in found]
    assert engine.refines and errors[0] > 4 * errors[1] > 16 * errors[2] and errors[3] == errors[0]
    np.testing.assert_allclose(found[2]["own"], found[0]["own"], rtol=1e-12)
    engine.close()


def test_a_resistors_noise_has_its_closed_form(tmp_path, ngspice):
    engine = engine_of(tmp_path, "t\nV1 in 0 1\nR1 in out 1k\nC1 out 0 1n\n", out=lambda y, p, u: y["v(out)"])

    def read(chip):
        return chip.noise("out", "0", "dec", 2, 1e3, 1e7), chip.noise("out", "in", "lin", 1, 1e5, 1e5)

    for f, density in engine.observed(read, {}, OCCASION, ROWS)[0][1]:
        expected = np.sqrt(4 * 1.380649e-23 * 300.15 * 1e3 / (1 + (2e-6 * np.pi * f) ** 2))
        np.testing.assert_allclose(density, expected, rtol=1e-5)
    engine.close()


def test_finer_steps_keep_the_span_and_no_tolerance_is_loosened():
    assert finer("tran", ["1", "1k", "uic"], 2) == ["1", "1k", "0.0", "0.25", "uic"]
    assert finer("tran", ["1", "10", "5"], 1) == ["1", "10", "5.0", "0.05"]
    assert finer("ac", ["lin", "3", "1", "2"], 2) == ["lin", "9", "1", "2"]
    assert (tightened("reltol", 1e-3, 9), tightened("reltol", 1e-9, 1)) == (1e-7, 1e-9)
