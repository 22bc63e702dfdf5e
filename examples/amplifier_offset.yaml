# A larger input pair has less offset, by Pelgrom's law, but costs area. The mean loss is least at an area of 1.
# To meet test.spec=5 on more chips, train for the tail: train.objective=cvar train.cvar_level=0.95.
readout: 20n
parameters:
  area: {init: 4, bounds: [0.1, 10], scale: log}                      # µm²
  offset: {value: 0, mismatch: {std: 1m, kind: absolute, area: area}} # 1 mV·µm
  tau: 1n
states:
  v: {drift: (offset - v) / tau}
loss: (v / 1m)**2 + area
