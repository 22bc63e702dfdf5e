"""A programmable-gain stage before a 4-bit ADC. Too little gain wastes codes and too much clips, so 8 is best."""

import shem

adc = shem.ADC(bits=4, range=(-1, 1))

system = shem.System(
    parameters={
        "gain": shem.mismatch(shem.DiscreteTrainable([1, 2, 4, 8, 16, 32], init=1), 0.01),
        "tau": shem.mismatch(1e-9, 0.1),
    },
    drift=lambda t, x, p, u: (p["gain"] * u - x) / p["tau"],
    initial=0.0,
    readout=10e-9,
    output=lambda t, x, p, u: adc(x),
    noise=shem.noiseexp(lambda t, x, p, u: 100.0),  # volts per √second
)

task = shem.Task(
    loss=lambda y, p, u: (y / p["gain"] - u) ** 2,
    sample=lambda draw: draw.uniform(low=-0.12, high=0.12),
)
