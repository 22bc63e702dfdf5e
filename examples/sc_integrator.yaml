# A switched-capacitor integrator with a finite amplifier gain. Cs charges through a switch, and each tick moves its
# charge to Cf. Which Cs makes 16 ticks add up to the input? An ideal one needs Cf / 16 = 62.5 fF; the leak makes it 64.4.
readout: 16u
parameters:
  Cs: {init: 200f, bounds: [10f, 1p], scale: log, mismatch: 0.005}
  Cf: {value: 1p, mismatch: 0.002}
  Ron: 1meg
  A: 50
inputs:
  u: {uniform: [-1, 1]}
states:
  vs: {drift: (u - vs) / (Ron * Cs)}
  out: {}
events:
  transfer: {from: 1u, every: 1u, set: {out: (Cf * (1 + A) * out + A * Cs * vs) / (Cf * (1 + A) + Cs), vs: 0}}
loss: (out - u)**2
