readout: 1u
parameters: {L: 10n, C: 1p, R: 2k, gm: 1m, Cp: 1f, Rp: 100}
states:
  v: {drift: (gm * tanh(g) - v / R - i + 1p) / C}
  i: {drift: v / L}
  g: {drift: (v - g) / (Rp * Cp)}
loss: v**2 + i**2 * L / C
