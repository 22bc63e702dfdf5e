# Size a transistor op-amp for yield, with ngspice in the loop. docs/netlists.md goes through it.
netlist: opamp.cir
parameters:
  wi: {bounds: [1u, 100u], scale: log}     # .params and elements of the netlist, which gives their start
  li: {bounds: [0.2u, 4u], scale: log}
  wm: {bounds: [1u, 50u], scale: log}
  lm: {bounds: [0.2u, 4u], scale: log}
  stage: {bounds: [1, 10], scale: log}
  Ibias: {bounds: [0.5u, 20u], scale: log}
  Cc: {bounds: [0.1p, 5p], scale: log, mismatch: 0.02}
measures:
  offset: at(v(out), 0) - 0.9
  settle: settling(v(out), 1.1 + offset, 2m) - 5n
  power: -Vdd * i(Vdd)
  area: 2 * wi * li + 2 * (1 + stage) * wm * lm
specs:
  offset: {min: -5m, max: 5m}
  settle: {max: 60n}
  f3db: {min: 15meg}                       # a .meas line of the netlist
  power: {max: 250u}
  area: {max: 250p}
corners:
  typical: {}
  slow: {lib: {typical: slow}, temp: 125, Vdd: 1.62}
  fast: {lib: {typical: fast}, temp: -40, Vdd: 1.98}
