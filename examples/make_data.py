"""Generates the examples' data. With the arguments ROWS FILE, it writes a capture of that length instead."""

import gzip
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
TAU = 47e-6

# The strokes of a seven-segment display, each from one point to another, and those that each digit lights.
STROKES = np.array([[0, 0, 1, 0], [1, 0, 1, 1], [1, 1, 1, 2], [0, 2, 1, 2], [0, 1, 0, 2], [0, 0, 0, 1], [0, 1, 1, 1]])
DIGITS = ["012345", "12", "01346", "01236", "1256", "02356", "023456", "012", "0123456", "012356"]


def glyph(digit, random):
    """A slanted, shaky digit on 8 × 8 pixels from 0 to 16."""
    ends = STROKES[list(map(int, DIGITS[digit]))].reshape(-1, 2, 2) - [0.5, 1] + random.normal(0, 0.06, (1, 2, 2))
    size, slant = np.array([3.4, 2.7]) * random.uniform(0.85, 1.1, 2), random.normal(0, 0.12)
    ends = (ends * size) @ [[1, 0], [slant, 1]] + 3.5 + random.normal(0, 0.3, 2)
    points = (ends[:, :1] + np.linspace(0, 1, 12)[:, None] * (ends[:, 1:] - ends[:, :1])).reshape(-1, 1, 2)
    pixels = np.stack(np.meshgrid(range(8), range(8)), -1).reshape(-1, 2)
    ink = np.exp(-((points - pixels) ** 2).sum(-1).min(0) / 0.6)
    return np.clip(np.round(16 * ink + random.normal(0, 1.5, 64) * (ink > 0.05)), 0, 16).astype(int)


def capture(rows, random):
    """A square wave with one brief glitch, before and after an RC filter. Both have 20 mV of noise."""
    times = np.linspace(0, 4e-3, rows)
    edges = np.sort([*np.arange(0.1e-3, 4e-3, 0.25e-3), 1.95e-3, 1.952e-3])
    after = times[:, None] - edges
    steps = (-1.0) ** np.arange(len(edges))
    clean = np.stack([(after > 0) @ steps, -np.expm1(-after.clip(0) / TAU) @ steps], axis=1)
    return np.column_stack([times, clean + random.normal(0, 0.02, clean.shape)])


def save_capture(path, rows):
    table = capture(rows, np.random.default_rng(0))
    np.savetxt(path, table, ["%.7g", "%.3f", "%.3f"], ",", header="time,vin,vout", comments="")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        save_capture(sys.argv[2], int(sys.argv[1]))
    else:
        random = np.random.default_rng(0)
        lines = "".join(f"{','.join(map(str, glyph(row % 10, random)))},{row % 10}\n" for row in range(1000))
        (HERE / "glyphs.csv.gz").write_bytes(gzip.compress(lines.encode(), mtime=0))
        save_capture(HERE / "rc_capture.csv.gz", 8001)
