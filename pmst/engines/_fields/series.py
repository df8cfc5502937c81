"""A root of a stationary covariance in time: a dense one of low rank, or a Fourier series.

The FFTs are NumPy's. SciPy's start a pool of threads, in which a later fork can deadlock.
"""

from typing import NamedTuple

import numpy as np
from numpy import fft
from scipy.fft import next_fast_len

# A dense root is the quicker up to this rank, for each step of the Fourier series' period a time.
_RANK_A_STEP = 200
# As shares of the variance that matters: what a dense root may leave out, and a Fourier series.
_DENSE_ERROR, _FOURIER_ERROR = 1e-6, 1e-3


class DenseRoot(NamedTuple):
    """A `root` (times × coefficients) for the known times and for the wanted ones."""

    known: np.ndarray
    wanted: np.ndarray

    @property
    def widths(self) -> tuple[int, int]:
        """The number of coefficients, and of the first ones that the wanted times depend on."""
        return self.known.shape[1], self.wanted.shape[1]

    def times(self, coefficients: np.ndarray, wanted: bool) -> np.ndarray:
        """From rows of coefficients to rows of values."""
        return (coefficients @ (self.wanted if wanted else self.known).T).real

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `times`, at the known times."""
        return values @ self.known.conj()


class FourierRoot(NamedTuple):
    """Waves with these `frequencies` and `sds`, over a `period` of steps.

    Unless the field is complex, a wave's complex coefficient is held as two real ones.
    """

    period: int
    frequencies: np.ndarray
    sds: np.ndarray
    steps: tuple[np.ndarray, np.ndarray]
    real: bool

    @property
    def widths(self) -> tuple[int, int]:
        return (width := len(self.sds) * (1 + self.real)), width

    def times(self, coefficients: np.ndarray, wanted: bool) -> np.ndarray:
        size = self.period // 2 + 1 if self.real else self.period
        waves = np.zeros((len(coefficients), size), complex)
        waves[:, self.frequencies] = coefficients.view(complex) * self.sds
        if not self.real:
            return fft.ifft(waves, norm="forward").real[:, self.steps[wanted]]
        # The real transform counts each wave with its mirror image.
        waves[:, 1:-1] /= 2
        return fft.irfft(waves, norm="forward").take(self.steps[wanted], axis=1)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        series = np.zeros((len(values), self.period))
        series[:, self.steps[0]] = values
        found = (fft.rfft if self.real else fft.fft)(series).take(self.frequencies, axis=1)
        return (found * self.sds).view(float if self.real else complex)


CONSTANT = DenseRoot(np.ones((1, 1)), np.ones((1, 1)))


def root_in_time(
    power: np.ndarray, steps: tuple[np.ndarray, np.ndarray], real: bool, scale: float
) -> DenseRoot | FourierRoot:
    """For the series with this `power` at each frequency from zero to Nyquist's.

    `steps` are the known and the wanted times, and `scale` the least variance that matters.
    """
    every, longest = np.union1d(*steps), 2 * (len(power) - 1)
    covariance: np.ndarray = fft.ifft(power, longest, norm="forward")[: len(power)]
    covariance = covariance.real if real else covariance
    rank = min(len(every), every[-1] * np.mean(power > _DENSE_ERROR * scale / len(power)))
    period = 2 * next_fast_len(int(every[-1]) + 1)
    # A circle that is too short for the series' memory has waves of negative variance.
    while rank * len(every) > _RANK_A_STEP * period:
        waves = fft.hfft(covariance[: period // 2 + 1], norm="forward")
        if period == longest or -waves.clip(max=0).sum() < _FOURIER_ERROR * scale:
            return _fourier(waves, steps, real, scale)
        period = min(2 * period, longest)
    root = _pivoted_cholesky(covariance, every, _DENSE_ERROR * scale)
    known, wanted = (root[np.searchsorted(every, some)] for some in steps)
    if len(wanted) < root.shape[1]:
        # Turned so, a few wanted times cost only as many fields at the wanted places.
        turn = np.linalg.qr(wanted.conj().T, "complete")[0]
        known, wanted = known @ turn, wanted @ turn[:, : len(wanted)]
    return DenseRoot(known, wanted)


def _fourier(waves: np.ndarray, steps: tuple, real: bool, scale: float) -> FourierRoot:
    period = len(waves)
    if real:
        waves = waves[: period // 2 + 1] * np.r_[1, np.full(period // 2 - 1, 2), 1]
    kept = np.flatnonzero(waves > 0.1 * _FOURIER_ERROR * min(scale / period, waves.max()))
    return FourierRoot(period, kept, np.sqrt(waves[kept]), steps, real)


def _pivoted_cholesky(covariance: np.ndarray, steps: np.ndarray, error: float) -> np.ndarray:
    """A root (steps × rank) that leaves no more than the `error` of any step's variance."""
    both = np.r_[covariance, covariance[:0:-1].conj()]
    left, root, rank = np.full(len(steps), covariance[0].real), np.empty((8, len(steps))), 0
    root = root.astype(covariance.dtype)
    while rank < len(steps) and left[pivot := left.argmax()] > (error if rank else 0):
        root = root if rank < len(root) else np.vstack([root, root])
        column = both[steps - steps[pivot]] - root[:rank, pivot].conj() @ root[:rank]
        root[rank] = column / np.sqrt(left[pivot])
        left -= abs(root[rank]) ** 2
        rank += 1
    return root[:rank].T
