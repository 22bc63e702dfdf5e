# A switch of resistance R charges a hold capacitor C to the input u. A small C settles fast,
# but keeps more thermal noise (kT/C). Which C gives the least error at 1 ns?
readout: 1n
parameters:
  C: {init: 400f, bounds: [20f, 1p], scale: log, mismatch: 0.05}
  R: {value: 1k, mismatch: 0.1}
  kT: 4.14e-21
inputs:
  u: {uniform: [0.5, 1]}
states:
  v:
    drift: (u - v) / (R * C)
    noise: sqrt(2 * kT / R) / C
loss: (v - u)**2
