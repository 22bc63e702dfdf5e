readout: 3m
parameters:
  Ron: {init: 10, bounds: [1m, 10], scale: log}
  R: 10meg
  C: 1n
states:
  v: {drift: "(max(sin(2 * pi * 1k * t) - v, 0) / Ron - v / R) / C"}
loss: v
