"""Fourier coefficients of a waveform that is known at a simulator's own, uneven points."""

import math

import numpy as np

from shem.measures.reductions import Coefficients, Spectrum

PIECES = 4  # into which `smoothed` cuts each interval
_BEND = 0.1  # of the waveform's range: a curve that bends more within an interval has a corner there
_BLOCK = 1024  # points whose phasors are held at once


def smoothed(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the waveform at more points: on cubics where it is smooth, and on straight lines beside its corners.

    Straight lines alone would distort a sine, and cut off its peaks.
    """
    widths = np.diff(t)
    with np.errstate(all="ignore"):
        second = np.diff(np.diff(x) / widths) / (t[2:] - t[:-2])
        before, after = np.r_[np.nan, second], np.r_[second, np.nan]
        third = (after - before) / (np.r_[t[2:], np.nan] - np.r_[np.nan, t[:-2]])
        bends, shares = np.maximum(abs(before), abs(after)) * widths**2, np.arange(PIECES)[:, None] / PIECES
        # Beside a corner, one of the two curvatures is far the greater.
        is_smooth = (bends < _BEND * np.ptp(x)) & (abs(after - before) * widths**2 < _BEND * np.ptp(x) / 4)
        is_smooth &= np.minimum(abs(before), abs(after)) > 0
        times = t[:-1] + shares * widths
        curve = shares * (shares - 1) * widths**2 * (before + third * (times - np.r_[np.nan, t[:-2]]))
    values = x[:-1] + shares * np.diff(x) + np.where(is_smooth, curve, 0)
    return np.append(times.T, t[-1]), np.append(values.T, x[-1])


def coefficients(t: np.ndarray, values: np.ndarray, spectrum: Spectrum) -> Coefficients:
    """Return those of the straight lines through the windowed points.

    Integrated twice by parts, each is a sum over the changes of slope. The phasor of bin a·n + b is the product of
    those of a·n and b, which makes all the sums one product of matrices. That keeps clear of BLAS, whose threads
    would vie with the simulators.
    """
    times, columns = (t - t[0]) / (t[-1] - t[0]), math.isqrt(spectrum.bins) + 1
    widths, turn = np.diff(times), 2 * math.pi * spectrum.spacing * (t[-1] - t[0])
    varying = values - np.trapezoid(values, times)
    x = varying * (1 - spectrum.hann * np.cos(2 * math.pi * times))
    is_jump = widths < 1e-9
    jumps = np.r_[x[0], np.where(is_jump, np.diff(x), 0)] - np.r_[np.zeros(len(widths)), x[-1]]
    kinks = np.diff(np.where(is_jump, 0, np.diff(x)) / np.maximum(widths, 1e-9), prepend=0, append=0)

    def sums(weights: np.ndarray) -> np.ndarray:
        used, total = np.flatnonzero(weights), np.zeros((columns, columns), complex)
        for block in np.array_split(used, len(used) // _BLOCK + 1):
            fine, coarse = (np.vander(np.exp(-1j * turn * n * times[block]), columns, True) for n in (1, columns))
            total += np.einsum("pa,pb->ab", coarse * weights[block, None], fine)
        return total.ravel()[1 : spectrum.bins]

    s = 1j * turn * np.arange(1, spectrum.bins)
    mean_square = (widths * (x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2)).sum() / 3
    found = np.r_[np.trapezoid(x, times), sums(jumps) / s + sums(kinks) / s**2]
    sloped = np.trapezoid(varying * np.sin(2 * math.pi * times) * np.exp(-1j * turn * times), times)
    return Coefficients(found, mean_square, sloped, abs(values).max())
