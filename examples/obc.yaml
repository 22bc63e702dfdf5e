# A grid of coupled oscillators recalls stored patterns from noisy phases. The phases x are in units of π.
readout: 1
parameters:
  bits: 2
  alpha: 0.025
  patterns:
    - [[0, 1, 1, 1], [0, 1, 0, 1], [0, 1, 0, 1], [0, 1, 0, 1], [0, 1, 1, 1]]
    - [[0, 0, 1, 0], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 1, 1, 1]]
  rows: len(patterns[0])
  columns: len(patterns[0, 0])
  dac: range(2**bits) / 2**(bits - 1) - 1
  across: {shape: [rows, columns - 1], levels: dac}   # the coupling of each oscillator to the next in its row
  down: {shape: [rows - 1, columns], levels: dac}
  lock: {init: 1, bounds: [0, 10], rate: 0.1}
  couplings: convolve([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 0 * patterns[0] + 1)
inputs:
  pattern: {choice: patterns}
  error: {shape: [rows, columns], uniform: [-0.5, 0.5]}
signals:
  s: sin(pi * x)
  c: cos(pi * x)
  right: across * (s[:, 1:] * c[:, :-1] - c[:, 1:] * s[:, :-1])   # k sin π(x_j - x_i), with no sine for each coupling
  below: down * (s[1:] * c[:-1] - c[1:] * s[:-1])
  bit: abs(mod(x - x[0, 0] + 1, 2) - 1)                           # the first oscillator is the reference
states:
  x:
    initial: pattern + error
    drift: diff(pad(right, 1, 1, axis=1), axis=1) + diff(pad(below, 1, 1, axis=0), axis=0) - 2 * lock * s * c
    noise: alpha * couplings
loss: sum((bit - abs(pattern - pattern[0, 0]))**2) / (rows * columns - 1)
defaults:
  solver: {name: heun, steps: 50}
  train: {steps: 80}
