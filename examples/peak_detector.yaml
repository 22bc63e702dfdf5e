# A diode peak detector. The node before the diode settles in picoseconds and the hold capacitor droops over
# microseconds, so the equations are stiff. Which bleed resistor leaves 0.5 V after 5 µs?
readout: 5u
parameters:
  R: {init: 100k, bounds: [10k, 10meg], scale: log, mismatch: 0.05}
  Is: {value: 10f, mismatch: {std: 0.3, kind: lognormal}}
  Rs: 100
  Cp: 50f
  C: 10p
  Vt: 25.85m
signals:
  source: pulse(0, 2, 100n, 50n, 50n, 200n)
  diode: Is * (exp(min((a - v) / Vt, 40)) - 1)
states:
  a: {drift: ((source - a) / Rs - diode) / Cp}
  v: {drift: (diode - v / R) / C}
loss: (v - 0.5)**2
