# A classifier: a crossbar of conductances with a few levels each, whose columns charge one capacitor for each class.
# For your own table or images, add paradigm.data=FILE, and perhaps paradigm.test_data=FILE.
readout: 50n
data: {file: glyphs.csv.gz, label: last}
parameters:
  bits: 3
  G: {shape: [classes, len(features)], levels: {from: -10u, to: 10u, count: 2**bits - 1}, mismatch: 0.1}
  R: {shape: [classes], value: 50k, mismatch: 0.02}
  C: 200f
signals:
  rows: features / sqrt(sum(features**2) + 1p)   # volts, of the same power whatever the data's scale
states:
  v: {shape: [classes], drift: (G @ rows - v / R) / C}
loss: cross_entropy(12 * v, label)
measures:
  accuracy: argmax(v) == label
defaults: {solver: {name: heun, steps: 20}}
