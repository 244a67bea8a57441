"""The beams of rate splitting's common streams: one for each cluster, which no other cluster hears."""

import numpy as np

from noma_opt.radio.array import TINY, Complexes, squared_lengths

_SWEEPS = 30
"""Of the descent, in clusters of three or more. For pairs, the first one is exact."""


def common_beams(channel: Complexes, private: Complexes) -> Complexes:
    """(L, antennas), up to the length of each row: beams that raise the gain of each cluster's worst user.

    Scaled so that h v = 1, the private beams v give the combination Σ a v, of which user k hears the
    amplitude a[k], and other clusters nothing. So the shortest one with all |a| ≥ 1 is best. It is sought one
    a[k] at a time, from the amplitudes of a beam matched to the weakest user.

    Args:
        channel: (L, K, antennas), with zeros as padding.
        private: (L, K, antennas), each user's beam, zero-forced at all the others; or zeros.
    """
    heard = (channel * private).sum(axis=2)
    is_served = heard != 0
    basis = private / np.where(is_served, heard, 1.0)[..., None]
    gram = basis.conj() @ basis.mT
    strength = np.where(is_served, squared_lengths(channel), np.inf)
    weakest = channel[np.arange(len(channel)), strength.argmin(axis=1)]
    amplitude = _at_least_one(np.vecdot(weakest[:, None], channel) / strength.min(axis=1, keepdims=True))
    places = channel.shape[1]
    for _ in range(_SWEEPS if places > 2 else 1):
        for k in range(places):
            amplitude[:, k] = 0.0
            shortest = -(gram[:, k] * amplitude).sum(axis=1) / (gram[:, k, k].real + TINY)
            amplitude[:, k] = _at_least_one(shortest)
    return (amplitude[..., None] * basis).sum(axis=1)


def _at_least_one(amplitude: Complexes) -> Complexes:
    return np.maximum(np.abs(amplitude), 1.0) * np.exp(1j * np.angle(amplitude))
