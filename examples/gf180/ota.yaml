# An amplifier on GlobalFoundries' gf180mcu. Set GF180 to the folder with its ngspice models.
netlist: ota.cir
parameters:
  wi: {bounds: [1u, 90u], scale: log}
  li: {bounds: [0.3u, 5u], scale: log}
  wp: {bounds: [1u, 90u], scale: log}
  lp: {bounds: [0.3u, 5u], scale: log}
  wt: {bounds: [1u, 90u], scale: log}
  lt: {bounds: [0.3u, 5u], scale: log}
  ib: {bounds: [1u, 100u], scale: log}
measures:
  offset: abs(at(v(out), 0) - 1.4)
  error: abs(at(v(out), 45n) - 1.9)
  power: -3.3 * i(Vdd)
  area: 2 * (wi * li + wp * lp + wt * lt)
specs:
  offset: {max: 4m}
  error: {max: 5m}
  power: {max: 200u}
  area: {max: 120p}
