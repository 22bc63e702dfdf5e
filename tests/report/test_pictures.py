import io

import numpy as np

from shem.paradigms.circuit.pictures import waveforms


def test_both_designs_share_scales_with_prefixes_whatever_the_shape():
    times = np.linspace(0, 2e-9, 21)[1:]
    rise = np.broadcast_to(times * 1e6, (3, 20))
    final = {"$v_$": rise, "few": rise[..., None] * [1, 2], "many": rise[..., None, None] * np.ones((4, 8))}
    start = {name: -2 * values for name, values in final.items()}
    start["$v_$"][0, 5:] = [1e308, np.inf, np.nan] * 5
    figure = waveforms(times, {"initial": start, "final": final})
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    rows = np.reshape(figure.axes, (3, 2))
    assert [axis.get_title() for axis in rows[0]] == ["start", "final"]
    assert all(left.get_ylim() == right.get_ylim() for left, right in rows)
    assert [len(row[1].lines) for row in rows] == [3, 2, 0]
    assert [axis.images[0].get_clim() for axis in rows[2]] == [(-4e-3, 4e-3)] * 2
    assert {"1n", "2m"} <= {label.get_text() for label in rows[0, 0].get_xticklabels() + rows[0, 0].get_yticklabels()}
