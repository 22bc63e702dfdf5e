# A unity-gain buffer held to a datasheet. A large input pair has little offset, but its capacitance makes the loop
# ring. A larger C cures that, and needs more current to stay fast. The starting design meets the specs on no chip.
readout: 200n
parameters:
  I: {init: 2u, bounds: [1u, 100u], scale: log, mismatch: 0.03}          # the tail current
  area: {init: 4, bounds: [0.5, 500], scale: log}                      # of the input pair, in µm²
  C: {init: 2p, bounds: [100f, 20p], scale: log, mismatch: 0.02}
  Vos: {value: 0, mismatch: {std: 4m, kind: absolute, area: area}}     # 4 mV·µm
  Cp: 20f + 10f * area
  T: 300
  Vdd: 1.2
  Vlin: 2.6 * T / 11605                                                # the pair's linear range: gm = I / Vlin
  vin: 0
signals:
  wanted: vin + pulse(0, 0.1, 5n, 1n, 1n, 1)
states:
  i: {drift: (I * tanh((wanted + Vos - out) / Vlin) - i) * I / (Vlin * Cp)}
  out: {drift: i / C}
measures:
  offset: out - 0.1
  overshoot: highest(out) - Vos - 0.1
  settle: settling(out - Vos, 0.1, 3m) - 5n
  speed: bandwidth(out, vin)
  power: Vdd * I
specs:
  offset: {min: -2m, max: 2m}
  overshoot: {max: 2m}
  settle: {max: 40n}
  speed: {min: 25meg}
  power: {max: 25u}
corners:
  nominal: {}
  hot: {T: 398, Vdd: 1.08}
  cold: {T: 233, Vdd: 1.32}
defaults:
  train: {steps: 100, validation_samples: 512}
