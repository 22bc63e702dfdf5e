readout: 1u
states:
  v: {drift: "pulse(0, 1m, 100n, 10p, 10p, 0.99n) / 1p"}
loss: v
