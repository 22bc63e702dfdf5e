"""The datasheet, the curves and large designs, in the terminal, CSV and HTML, on made-up runs."""

import copy
import csv
import html
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from PIL import Image
from rich.cells import cell_len
from rich.console import Console

from shem.cli import report
from shem.errors import ShemError
from shem.report.charts import Limit, Line, chart
from shem.report.heatmap import heat_maps
from shem.report.histogram import Sampled, histogram
from shem.report.page import render
from shem.report.records import as_csv
from shem.report.runs import check, collect
from shem.report.setting import settings
from shem.report.terminal import show_report
from shem.report.wording import number, percent
from shem.runs.store.results import read_run

RAMP = (np.arange(1000) + 0.5) / 1000  # uniform on [0, 1]: a mean of 0.5, and a deviation of 0.2888
SPECS = {"offset": {"max": 4e-3}, "gain": {"min": 95, "max": 105}, "area": {"max": 1.2e-10}}
CURVE = {
    "levels": np.array([0, 3600, 3.156e7]),
    "loss": np.array([0.1, 0.2, 0.3]),
    "stderr": np.full(3, 0.01),
    "failed": np.zeros(3),
    "yield": np.array([1, 0.995, 0.5]),
    "yield_interval": np.array([[0.99, 1], [0.98, 0.999], [0.4, 0.6]]),
    "metrics": {"offset": {"value": np.array([1e-3, 2e-3, 5e-3]), "stderr": np.full(3, 1e-5)}},
}
EVAL = {
    "robustness": {"age": CURVE},
    "spec_sensitivity": {
        "offset": {"Vt": {"spread": 9e-4, "share": 0.8, "yield_without": 1.0}},
        "area": {"Vt": {"spread": 0.0, "share": np.nan, "yield_without": 1.0}},
    },
}


def amplifier(offset):
    """The offset is worst when hot. The gain passes everywhere, and comes nearest to a limit when cold."""
    return {
        corner: {"offset": offset * factor * RAMP, "gain": gain + RAMP, "area": np.full(1000, 1.1e-10)}
        for corner, factor, gain in (("nominal", 1, 99.5), ("hot", 1.25, 98), ("cold", 0.5, 103))
    }


@pytest.fixture(scope="module")
def amp(made_up, tmp_path_factory):
    start = amplifier(8e-3)
    start["nominal"]["gain"][:30] = np.nan
    stages = made_up.stage(start, SPECS), made_up.stage(amplifier(3.2e-3 / 0.998), SPECS)
    return read_run(made_up.write(tmp_path_factory.mktemp("amp"), *stages, **EVAL))


def terminal(runs, width=None):
    console = Console(file=io.StringIO(), width=width, force_terminal=bool(width), color_system=None)
    show_report(settings(runs), console)
    return console.file.getvalue()


def rows(text):
    return [re.split(" {2,}", line.strip()) for line in text.splitlines()]


def records(runs):
    return list(csv.DictReader(io.StringIO(as_csv(runs, []))))


def test_the_terminal_has_a_row_for_each_spec(amp):
    text = terminal([amp])
    assert text.startswith("amp.yaml\nThe target yield of 99% is met: 99.80% of the chips pass")
    assert text.index("94.68f") < text.index("Datasheet") and "test loss" not in text
    offset, gain, area = (next(row for row in rows(text) if row[0] == name) for name in SPECS)
    assert offset[:8] == ["offset", "max 4m", "4m", "2.31m", "hot: 5m", "40.00%", "36.95% to 43.11%", "FAIL"]
    assert offset[8:] == ["1.603m", "926u", "hot: 2.004m", "99.80%", "99.28% to 99.98%", "pass"]
    assert gain[1:5] == ["95 to 105", "100 (30 missing)", "0.28", "nominal: 100 (30 missing)"]
    assert gain[10] == "cold: 103.5" and area[8:11] == ["110p", "0", "all alike"]
    assert ["31.56meg (1 year)", "50.00% (40.00% to 60.00%)", "5m ± 0.01m se"] in rows(text)
    assert ["offset", "Vt", "900u", "80%", "100%"] in rows(text) and ["area", "none matters"] in rows(text)


@pytest.mark.parametrize("width", [60, 80, 120])
def test_a_terminal_of_any_width_holds_both_designs(amp, width):
    text = terminal([amp], width)
    assert max(map(cell_len, text.splitlines())) <= width
    assert text.index("hot: 2.004m") < text.index("hot: 5m") and text.count("FAIL") == 3


def test_csv_has_a_row_of_plain_numbers_for_each_spec(amp):
    offset, gain, _ = records([amp])
    assert (offset["spec"], offset["spec_min"], offset["spec_max"], offset["target_met"]) == (
        "offset",
        "",
        "0.004",
        "true",
    )
    names = ("typical", "spread", "worst_typical", "yield")
    assert [float(offset[f"spec_initial_{name}"]) for name in names] == pytest.approx(
        [4e-3, 2.3106e-3, 5e-3, 0.4], 1e-4
    )
    assert (offset["spec_initial_result"], offset["spec_final_result"]) == ("fail", "pass")
    assert (gain["spec_initial_missing"], gain["spec_final_worst_corner"], gain["yield"]) == ("30", "cold", "0.998")


def test_the_page_puts_the_design_first_and_draws_the_limits(amp):
    page = render([amp], [])
    order = [page.index(part) for part in ("<h1>amp.yaml", "is met", "94.68f", "Datasheet", "<svg", "Config")]
    assert order == sorted(order) and "before" not in page
    assert re.findall('class="bound"[^>]*>([^<]+)', page) == [
        *("max 4m", "min 95", "max 105", "max 120p"),
        *("target 99%", "max 4m"),
    ]
    assert "final at hot" in page and "start at nominal: 3.00% missing" in page


def test_specs_that_pass_alone_may_fail_together(made_up, tmp_path):
    stage = made_up.stage({"": {"a": RAMP, "b": RAMP}}, {"a": {"max": 0.994}, "b": {"min": 0.006}})
    text = terminal([read_run(made_up.write(tmp_path, stage, stage))])
    assert all(part in text for part in ("NOT met: 98.80%", "different chips fail each", "raise test.samples"))
    assert [row[-1] for row in rows(text) if row[0] in ("a", "b", "all specs")][:3] == ["pass", "pass", "FAIL"]


def test_a_spec_on_the_loss_is_shown_at_the_first_corner_and_trims_by_their_levels(made_up, tmp_path):
    stage = made_up.stage({"a": {"loss": RAMP}, "b": {"loss": 3 * RAMP}}, {"loss": {"max": 2.4}}, has_loss=True)
    for place in (stage, *stage["corners"].values()):
        found = place["metrics"].pop("loss")
        place |= {"loss": found["value"], "samples": found["samples"]}
    stage |= {"loss": 1.0, "samples": 2 * RAMP, "trims": {"code": np.floor(5 * RAMP) - 2}}
    runs = [read_run(made_up.write(tmp_path, stage, stage))]
    assert ["loss", "max 2.4", "0.5", "0.289", "b: 1.5", "80.00%"] in [row[:6] for row in rows(terminal(runs))]
    assert ["trim code", *["-2 to 2 (40.00% at those two)"] * 2] in rows(terminal(runs))
    assert "<h4>trim code" in render(runs, [])


def test_among_corners_with_no_yield_the_worst_has_most_missing(made_up, tmp_path):
    corners = {"fast": {"a": 2 + 9 * RAMP}, "slow": {"a": np.where(RAMP < 0.1, 3.0, np.nan)}}
    stage = made_up.stage(corners, {"a": {"max": 1}})
    text = terminal([read_run(made_up.write(tmp_path, stage, stage))])
    assert "slow: 3 (900 missing)" in text and "3 (0% pass, 900 missing)" in text


def test_one_seed_that_fails_is_not_averaged_away(made_up, tmp_path):
    for seed, limit in enumerate((1, 1, 0.985)):
        stage = made_up.stage({"": {"a": RAMP / limit}}, {"a": {"max": 1}})
        made_up.write(tmp_path / str(seed), stage, stage, {"seed": seed})
    runs = collect([tmp_path])[0]
    assert "met on only 2 of 3 seeds: 99.50%" in terminal(runs) and "FAIL on 1 of 3 seeds" in terminal(runs)
    assert [(row["target_met"], row["spec_final_result"]) for row in records(runs)] == [("false", "fail")]


def test_a_sweep_shows_a_measure_against_its_keys(made_up, call, tmp_path):
    for bits, scale in np.ndindex(2, 2):
        measures = {"accuracy": 1.0 * (0.9 + bits / 20 - scale / 10 > RAMP), "loss_spread": RAMP}
        stage = made_up.stage({"": measures}, {}, has_loss=True)
        config = {"paradigm": {"file": "net.yaml", "set": {"bits": bits, "C": 1e-12 * (1 + scale)}}}
        made_up.write(tmp_path / f"{bits}{scale}", stage, stage, config)
    out = call(report, tmp_path, "-o", tmp_path / "out.html")[1]
    assert ["4", "2p", "1", "1 finished", "0.85 ± 0.011 se"] in [row[:5] for row in rows(out)]
    assert "Final accuracy against paradigm.set.bits" in (tmp_path / "out.html").read_text()
    found = records(collect([tmp_path])[0])
    assert [float(row["final_accuracy"]) for row in found] == [0.9, 0.8, 0.95, 0.85]
    assert (found[0]["final_loss_spread"], found[0]["final_loss_spread_"]) == ("0.01", "0.5")


def test_a_large_design_is_summarised_and_drawn_in_shared_colours(made_up, tmp_path):
    stage, weights = made_up.stage({"": {"a": RAMP}}, {}), np.resize([-1e-5, 0, 1e-5], (10, 64))
    designs = {"initial": {"G": weights / 2}, "design": {"G": weights} | {f"x{n}": 1.0 for n in range(40)}}
    run = read_run(made_up.write(tmp_path, stage, stage, **designs))
    assert ["G [10 × 64]", "-5u to 5u, 3 distinct", "-10u to 10u, 3 distinct"] in rows(terminal([run]))
    assert "11 more are not shown" in terminal([run]) and "x39" in render([run], [])
    (found,) = heat_maps(run)
    start, final = (np.asarray(Image.open(io.BytesIO(png)), int)[..., :3] for png in found.pictures.values())
    assert final.shape == (10, 64, 3) and found.labels == ["-10u", "0", "10u"]
    assert final[0, 0].argmax() == 2 and final[0, 2].argmax() == 0 and final[0, 1].min() > 240
    assert final[0, 2].sum() < start[0, 2].sum() < final[0, 1].sum()


def test_names_stay_text_everywhere(made_up, tmp_path):
    odd = "=1+1 <script>[bold]\x1b[2J\n" + "long" * 40
    stage = made_up.stage({odd: {odd: RAMP}, "b": {odd: 2 * RAMP}}, {odd: {"max": 0.5}})
    curve = CURVE | {"metrics": {odd: CURVE["metrics"]["offset"]}}
    more = {"robustness": {"noise": curve}, "spec_sensitivity": {odd: {odd: EVAL["spec_sensitivity"]["offset"]["Vt"]}}}
    config = {"paradigm": {"file": odd}}
    runs = [read_run(made_up.write(tmp_path, stage, stage, config, design={odd: np.arange(20.0)}, **more))]
    page = render(runs, [])
    assert "<script" not in page and html.escape("<script>[bold]\\x1b[2J\\n") in page
    assert not any("\x1b" in text for text in (page, terminal(runs), terminal(runs, 80), as_csv(runs, [])))
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(as_csv(runs, []))) for cell in row)


def test_rounding_never_crosses_a_limit():
    assert [percent(share, 0.99) for share in (0.98996, 0.99, 0.999996, 1e-5)] == [
        "98.996%",
        "99.00%",
        "99.9996%",
        "0.001%",
    ]
    assert (number(4.0002e-3, limits=[4e-3]), number(1.40012, spread=1e-4)) == ("4.0002m", "1.40012")


def test_a_histogram_keeps_chips_on_their_side_of_the_limit():
    samples = np.repeat([0.0, 3, 3.01, 7, 1e9], [500, 300, 100, 99, 1])
    found = histogram("", "", [Sampled("final", "final", samples)], [Limit("x", 3, True, "max 3")])
    x, y = np.array([point.split(",") for point in found.paths[0].outline[1:].split()], float).T
    heights, lefts = (y[0] - y)[1:-1:2], x[1:-1:2]
    assert heights[lefts < found.boundaries[0].x].sum() / heights.sum() == pytest.approx(800 / 999, abs=1e-3)
    assert found.note == "final: 0.10% above this scale"


def test_ages_are_spaced_by_decades_beside_zero():
    found = chart("", "", [Line([0, 1, 1e3, 1e6], [1, 2, 3, 4])], x_kind="log from 0")
    x = [float(point.split(",")[0]) for point in found.paths[0].outline[1:].split()]
    assert np.diff(x) / np.diff(x)[0] == pytest.approx([1, 3, 3], abs=0.01)
    assert found.x_ticks[:2] == [(x[0], "0"), (x[1], "1")]


def places(tree):
    for name, value in tree.items():
        yield tree, name
        yield from places(value) if isinstance(value, dict) else ()


ODD_VALUES = [None, {}, "text", *map(np.float64, (np.nan, np.inf, -1e308, 5e-324, 0)), np.zeros(0), np.ones((2, 2))]


@pytest.mark.long
@hypothesis_settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from(ODD_VALUES)), min_size=1, max_size=2))
def test_any_change_to_a_run_is_reported_or_refused_as_damage(amp, changes):
    run = copy.deepcopy(amp)
    for number_, value in changes:
        group, name = (found := list(places(run.tree)))[number_ % len(found)]
        if value is None:
            del group[name]
        else:
            group[name] = np.full(np.shape(group[name]), value)[()] if isinstance(value, float) else value
    try:
        check(run)
    except ShemError as error:
        assert "is damaged" in str(error)
        return
    assert all("amp.yaml" in text for text in (terminal([run], 80), render([run], []))) and records([run])


def test_released_runs_keep_their_columns_in_their_places():
    found = records(collect([Path(__file__).parents[1] / "fixtures/released_1/circuit"])[0])
    assert len(found) == 1 and ",".join(found[0]) == (
        "setting,paradigm,label,running,finished,interrupted,failed,initial_loss,initial_loss_spread,initial_loss_spread_kind,final_loss,"
        "final_loss_spread,final_loss_spread_kind,failed_samples,folders"
    )
