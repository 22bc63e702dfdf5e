"""The switchable-star PUF: every challenge bit should flip the response half of the time."""

from functools import partial

import numpy as np

from shem import MonteCarlo, Task
from shem.files.stored import StoredInputs
from shem.paradigms.figures import TITLES, Pictures, label_with_prefixes, panels
from shem.paradigms.study import Designs, Study
from shem.paradigms.tln import puf
from shem.paradigms.tln.model import stars
from shem.paradigms.tln.options import READOUT, Options
from shem.paradigms.tln.review import common_challenges, in_time_domain, review, without_noise

_TIMES = np.linspace(0, READOUT, 257)[1:]


def build(options: Options, sources: StoredInputs) -> Study:
    return Study(
        stars(options),
        puf.i2o_task(options, options.challenges),
        example={"challenge": (np.arange(options.branches) % 3 != 2).astype(np.uint8)},
        review=partial(review, options),
        pictures=partial(pictures, options),
    )


def pictures(options: Options, experiment: MonteCarlo, designs: Designs) -> Pictures:
    one_challenge = Task(lambda y, p, u: y[0], lambda _: common_challenges(1, options.branches)[0].at[0].set(1))
    stepped = in_time_domain(options, experiment, one_challenge)
    flips = without_noise(experiment, puf.i2o_task(options, max(options.challenges, options.many_challenges)))
    figure, axes = panels(2, len(designs), 5.0, 2.8, shared=True)
    for (above, below), (stage, design) in zip(axes.T, designs.items(), strict=True):
        clean, disturbed = (each.simulate(design, 2, times=_TIMES).y[..., 0] for each in stepped(design))
        for chip, voltages in enumerate(flips.simulate(design, 2).y):
            style = {"color": f"C{chip}", "linewidth": 1}
            above.plot(_TIMES * 1e9, clean[chip], label=f"chip {chip + 1}", **style)
            above.plot(_TIMES * 1e9, disturbed[chip], ":", label="with noise", **style)
            below.plot(puf.flip_shares(puf.responses(voltages), options.branches), "o", markersize=4, **style)
        above.set(title=TITLES[stage], xlabel="time (ns)", ylabel="centre of first star (V)")
        label_with_prefixes(above.yaxis)
        below.axhline(0.5, color="grey", linewidth=0.8)
        below.set(xlabel="challenge bit", ylabel="flip probability", ylim=(0, 1))
    axes[0, 0].legend(fontsize="small", ncols=2)
    return {"puf": figure}
