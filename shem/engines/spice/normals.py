"""The random numbers that Shem draws for a netlist's own random functions.

Each is a hash of the chip's key and the draw's name. So it does not depend on the bench, the corner, the simulator or
the other draws, and it can be replaced through `Occasion.normals`, under the name that `name_of` gives.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy import special

from shem.engines.spice.netlist.elaboration import OwnDraw
from shem.engines.spice.netlist.random_functions import Distribution

SOURCE = "netlist"  # the name of the netlist's own random functions, as a source of mismatch


def name_of(draw: OwnDraw) -> str:
    return f"{SOURCE}/{draw.name}"


@cache
def _digest(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def _mixed(words: np.ndarray) -> np.ndarray:
    """Return SplitMix64's hash of 64-bit words."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def standard_normals(draws: Sequence[OwnDraw], keys: np.ndarray, given: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each draw of the chips with these 64-bit `keys`, [chips, draws]. The tails end at 8.2 deviations."""
    digests = np.array([_digest(draw.name) for draw in draws], np.uint64)
    words = _mixed(_mixed(keys[:, None] ^ digests) + digests)
    normals = special.ndtri(((words >> np.uint64(12)) + 0.5) / 2**52)
    for column, draw in enumerate(draws if given else ()):
        normals[:, column] = given.get(name_of(draw), normals[:, column])
    return normals


def distributed(draws: Sequence[OwnDraw], normals: np.ndarray) -> np.ndarray:
    """Return the number of the same rank as each standard normal one, in its draw's own distribution."""
    uniform = np.array([draw.distribution == Distribution.UNIFORM for draw in draws], bool)
    sign = np.array([draw.distribution == Distribution.SIGN for draw in draws], bool)
    return np.where(uniform, special.erf(normals / np.sqrt(2)), np.where(sign, np.sign(normals), normals))
