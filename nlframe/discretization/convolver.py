"""Sums over a stencil at all sites of a block at once, by FFT."""

import numpy as np
from scipy import fft

from nlframe.arrays import Array, FloatArray, IndexArray


def table_of(stencil: IndexArray, weights: FloatArray) -> FloatArray:
    """The weights as a block, with the offset 0 in its middle."""
    reach = abs(stencil).max(axis=0)
    table = np.zeros(2 * reach + 1)
    table[tuple((stencil + reach).T)] = weights
    return table


def is_even(table: FloatArray) -> bool:
    """Whether the weights are the same for an offset's reflections in the axes. Any walls then keep the symmetry."""
    return all(np.allclose(table, np.flip(table, axis), rtol=1e-12, atol=0) for axis in range(table.ndim))


class Box:
    """The smallest block that holds these `sites`: its lowest `corner`, its `shape`, and the sites' flat `places`."""

    def __init__(self, sites: IndexArray) -> None:
        self.corner = sites.min(axis=0) if len(sites) else np.zeros(sites.shape[1], dtype=int)
        self.shape = sites.max(axis=0) - self.corner + 1 if len(sites) else self.corner + 1
        self.places = np.ravel_multi_index(tuple((sites - self.corner).T), self.shape).astype(np.int32)
        self._is_full = len(sites) == self.shape.prod() and bool((np.diff(self.places) == 1).all())

    def filled(self, values: Array, dtype: type[np.floating] = np.float64) -> FloatArray:
        """The block with these values at the sites, and 0 elsewhere."""
        if self._is_full:
            return np.asarray(values, dtype=dtype).reshape(self.shape)
        block = np.zeros(self.shape, dtype=dtype)
        block.ravel()[self.places] = values
        return block

    def picked(self, block: FloatArray) -> FloatArray:
        """The block's values at the sites."""
        return block.ravel() if self._is_full else block.ravel()[self.places]


class Convolver:
    """Gives Σ table[z]·v[i + z] for each site i of the box `targets`, from the values v in the box `sources`."""

    def __init__(self, table: FloatArray, sources: Box, targets: Box) -> None:
        self.sources = sources
        self.targets = targets
        self._lengths = []
        steps, kept = [], []
        for axis, width in enumerate(table.shape):
            # From a target's index to its source's, for each entry of the table.
            shifts = np.arange(width) - width // 2 + targets.corner[axis] - sources.corner[axis]
            kept.append(np.flatnonzero((shifts > -targets.shape[axis]) & (shifts < sources.shape[axis])))
            shifts = shifts[kept[-1]]
            needed = max(sources.shape[axis] - shifts.min(initial=0), targets.shape[axis] + shifts.max(initial=0))
            self._lengths.append(fft.next_fast_len(int(needed), real=True))
            steps.append(-shifts % self._lengths[-1])
        kernel = np.zeros(self._lengths)
        kernel[np.ix_(*steps)] = table[np.ix_(*kept)]
        self._spectra = {np.dtype(np.complex128): fft.rfftn(kernel)}

    def __call__(self, block: FloatArray) -> FloatArray:
        """The sums, in the block's own precision. Axis by axis, no line that is all padding is transformed."""
        *leading, last = self._lengths
        spectrum = fft.rfft(block, last)
        for axis, length in reversed(list(enumerate(leading))):
            spectrum = fft.fft(spectrum, length, axis, overwrite_x=True)
        if spectrum.dtype not in self._spectra:
            self._spectra[spectrum.dtype] = self._spectra[np.dtype(np.complex128)].astype(spectrum.dtype)
        spectrum *= self._spectra[spectrum.dtype]
        for axis in range(len(leading)):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
            spectrum = spectrum[(slice(None),) * axis + (slice(self.targets.shape[axis]),)]
        return fft.irfft(spectrum, last)[..., : self.targets.shape[-1]]

    def at_sites(self, values: Array) -> FloatArray:
        """The same from values at the sources' sites to sums at the targets'."""
        return self.targets.picked(self(self.sources.filled(values)))
