"""What every network of envelope detectors begins with: filters in space and in time."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

from decoders.networks import filters
from decoders.preprocessing import FLAT_SHARE
from features.arrays import Array
from features.errors import InputError

_PHASES = 16
_MIN_POLYPHASE_TAPS = 64


class Branches(nn.Module):
    """A subclass rectifies and smooths. Patterns are read from what is here."""

    floor: Tensor
    centre: Tensor
    stride: int
    lags: int

    def __init__(self, channels: int, sfreq: float, branches: int, taps: int, causal: bool) -> None:
        super().__init__()
        self.sfreq, self.causal = sfreq, causal
        self._by_fft = False
        bands = filters.filter_bank(FLAT_SHARE * sfreq) or [(0.1 * sfreq, 0.4 * sfreq)]
        freqs = filters.frequencies(taps, sfreq)
        responses = [
            filters.impulse_response(filters.gain(bands[branch % len(bands)], freqs), taps, causal)
            for branch in range(branches)
        ]
        self.spatial = nn.Parameter(torch.randn(branches, channels) / channels**0.5)
        self.temporal = nn.Parameter(torch.stack([torch.tensor(row).float() for row in responses]))
        self.register_buffer("floor", torch.full((branches, 1), 1e-3))
        self.register_buffer("centre", torch.zeros(branches, 1))

    def envelopes(self, x: Tensor) -> Tensor:
        """Return (windows, branches, values): one every `stride` samples, up to the last."""
        return self._detected(self.unmixed(x))

    def latest(self, x: Tensor) -> Tensor:
        """Return what the head reads: the last `lags` values of each log envelope."""
        return self.latest_of(self.unmixed(x))

    @contextmanager
    def filtering_by_fft(self) -> Iterator[None]:
        """Filter by FFT meanwhile: several times faster, but rounding spreads over the window."""
        before = self._by_fft
        self._by_fft = True
        try:
            yield
        finally:
            self._by_fft = before

    @property
    def shortest(self) -> int:
        """The fewest samples that a window can have."""
        return (self.lags + (not self.causal)) * self.stride

    def unmixed(self, x: Tensor) -> Tensor:
        """Return (windows, branches, samples): the output of the spatial filters."""
        if x.ndim != 3 or x.shape[1] != self.spatial.shape[1] or x.shape[2] < self.shortest:
            raise InputError(
                f"The network takes (windows, {self.spatial.shape[1]} channels, {self.shortest} "
                f"samples or more), and not {tuple(x.shape)}."
            )
        return self.spatial.expand(x.shape[0], -1, -1) @ x

    def latest_of(self, unmixed: Tensor) -> Tensor:
        """Do the rest of `latest`, after the spatial filters."""
        envelopes = self._detected(unmixed)
        # A centred smoother's last value would rest on padding.
        stop = envelopes.shape[-1] - (not self.causal)
        return self._compressed(envelopes[..., stop - self.lags : stop]) - self.centre

    def filters(self) -> tuple[Array, Array]:
        """Return the spatial weights and the impulse responses, with a row for each branch."""
        return self.spatial.detach().double().numpy(), self.temporal.detach().double().numpy()

    def gain_slopes(self, windows: Array) -> tuple[Array, Array]:
        """Return how each mean log envelope moves with the gain of one channel or one frequency,
        as (windows, branches, channels) and (windows, branches, frequencies)."""
        x = torch.as_tensor(windows, dtype=torch.float32)
        unmixed = self.unmixed(x).detach().requires_grad_()
        with self.filtering_by_fft():
            (slope,) = torch.autograd.grad(self.latest_of(unmixed).mean(dim=2).sum(), unmixed)
        in_space = slope @ x.transpose(1, 2) * self.spatial.detach()
        product = torch.fft.rfft(slope).conj() * torch.fft.rfft(unmixed.detach())
        return in_space.numpy(), 2 * product.real.numpy() / x.shape[-1]

    def _compressed(self, envelopes: Tensor) -> Tensor:
        return (envelopes + self.floor).log()

    def _detected(self, unmixed: Tensor) -> Tensor:
        raise NotImplementedError

    def _convolved(self, x: Tensor, responses: Tensor, by_fft: bool) -> Tensor:
        """Filter each row with its own impulse response, as if its ends went on unchanged."""
        reach = responses.shape[-1] - 1
        ahead = 0 if self.causal else reach // 2
        before, after = x[..., :1].expand(-1, -1, reach - ahead), x[..., -1:].expand(-1, -1, ahead)
        x = torch.cat([before, x, after] if ahead else [before, x], dim=-1)
        if not by_fft:
            return _correlated(x, responses.flip(-1))
        size = next_fast_len(x.shape[-1], real=True)
        spectrum = torch.fft.rfft(x, size) * torch.fft.rfft(responses, size)
        return torch.fft.irfft(spectrum, size)[..., reach : x.shape[-1]]


def _correlated(x: Tensor, kernels: Tensor) -> Tensor:
    """Slide each row's own kernel along it.

    ONNX Runtime copies a row once for each tap. So a long kernel is applied in polyphase form: the
    samples are dealt out to `_PHASES` channels, which makes the kernel that many times shorter.
    """
    rows, taps = kernels.shape
    if taps < _MIN_POLYPHASE_TAPS:
        return functional.conv1d(x, kernels.unsqueeze(1), groups=rows)
    count = x.shape[-1] - taps + 1
    blocks, reach = -(-count // _PHASES), -(-(taps - 1) // _PHASES) + 1
    x = functional.pad(x, (0, (blocks + reach - 1) * _PHASES - x.shape[-1]))
    dealt = x.unflatten(-1, (-1, _PHASES)).transpose(-1, -2).flatten(1, 2)
    # Each phase of the output has the same kernel, begun that many samples later.
    spare = reach * _PHASES - taps
    late = torch.stack([functional.pad(kernels, (k, spare - k)) for k in range(_PHASES)], dim=1)
    short = late.unflatten(-1, (reach, _PHASES)).transpose(-1, -2).flatten(0, 1)
    phases = functional.conv1d(dealt, short, groups=rows).unflatten(1, (rows, _PHASES))
    return phases.transpose(-1, -2).flatten(2)[..., :count]
