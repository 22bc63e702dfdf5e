# A gm-C biquad, fitted to the step response of a 1 MHz Butterworth filter (computed from its formula).
# With C = 1 pF the ideal values are gm1 = 4.44 µS and gm2 = 8.89 µS.
parameters:
  gm1: {init: 10u, bounds: [1u, 50u], scale: log, mismatch: 0.02}
  gm2: {init: 3u, bounds: [1u, 50u], scale: log, mismatch: 0.02}
  C1: {value: 1p, mismatch: {std: 0.005, common: 0.03}}   # the common part moves both capacitors together
  C2: {value: 1p, mismatch: {std: 0.005, common: 0.03}}
states:
  mid: {drift: gm1 * (1 - out) / C1}
  out: {drift: gm2 * (mid - out) / C2}
targets: butterworth_step.csv
loss: (out - wanted)**2
