"""BiMA: masked attention over a trial's samples and over its spectrum.

``BiMAClassifier`` and ``BiMARegressor`` train this network. Its attention is in ``nn.masked_attention``.
"""

import torch
from torch import Tensor, nn

from riemattn.geometry.precision import full_precision
from riemattn.geometry.resampling import average_pool
from riemattn.nn.attention import set_uniform_attention
from riemattn.nn.compatibility import with_legacy_methods
from riemattn.nn.masked_attention import MaskedSelfAttention
from riemattn.nn.stochastic import Dropout, RandomShift


@with_legacy_methods(_mixed_forward="forward_trials")
class BiMA(nn.Module):
    """The bifocal masking attention network of Liu et al., for SSVEP.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The numbers of channels and samples in a trial, and of classes or targets.
    n_fft : int
        The spectrum is taken at multiples of ``1 / n_fft`` cycles per sample.
    bins : tuple of int
        The first frequency bin to keep, and the one after the last.
    streams : {"both", "native", "spectral"}, default="both"
        Which streams to use. The native stream reads the samples, and the spectral one their FFT.
    fusion : {"features", "decisions", "encoder"}, default="features"
        How the streams are combined: by one head on their concatenated features, by averaging the
        logits of one head for each stream, or by one encoder over the tokens of both.
    decimation : int, default=1
        The number of samples averaged into one position of the native stream.
    n_filters : int or None, default=16
        The number of outputs of the channel filter. None leaves the filter out.
    n_heads, n_layers : int, default=1
        The numbers of attention heads and of layers in each encoder.
    positional_encoding, mask : bool, default=True
        Whether to add a learned positional encoding, and whether to mask attention scores below the
        mean of their row.
    head_width : int, default=72
        The number of units in the head's hidden layer.
    dropout, filter_dropout : float, default=0.5
        The dropout rates in the head, and after the channel filter.
    drop_features : bool, default=True
        Whether ``dropout`` also acts in front of the head. The paper has none there.
    max_shift : float, default=0
        In training, roll each trial by up to this fraction of its length.
    n_patches : int, optional
        The largest number of tokens in a stream. In a longer stream, neighbouring positions are
        projected into one token.
    linear_share : float, default=0
        If above zero, the network gets a submodule ``linear``, which is a linear model on band power,
        waveform and template features. Outside training, the outputs are
        ``(1 - linear_share) * network + linear_share * linear``.
    sfreq : float, default=256
        The sampling rate in Hz. Only ``linear`` uses it.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    riemattn.BiMAClassifier : Prepares the trials, and trains this network.

    References
    ----------
    Liu et al. (2025), "SSVEP-BiMA: Bifocal Masking Attention Leveraging Native and
    Symmetric-Antisymmetric Components for Robust SSVEP Decoding".
    https://arxiv.org/abs/2502.10994

    Examples
    --------
    >>> import torch
    >>> from riemattn.nn import BiMA
    >>> BiMA(8, 256, 4, n_fft=512, bins=(16, 97))(torch.randn(5, 8, 256)).shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        n_channels: int,
        n_times: int,
        n_outputs: int,
        *,
        n_fft: int,
        bins: tuple[int, int],
        streams: str = "both",
        fusion: str = "features",
        decimation: int = 1,
        n_filters: int | None = 16,
        n_heads: int = 1,
        n_layers: int = 1,
        positional_encoding: bool = True,
        mask: bool = True,
        head_width: int = 72,
        dropout: float = 0.5,
        filter_dropout: float = 0.5,
        drop_features: bool = True,
        max_shift: float = 0.0,
        n_patches: int | None = None,
        linear_share: float = 0.0,
        sfreq: float = 256.0,
        uniform_attention: bool = False,
    ) -> None:
        super().__init__()
        if not 0 <= bins[0] < bins[1] <= n_fft // 2 + 1:
            raise ValueError(f"`n_fft`={n_fft} does not hold the `bins` {bins}.")
        self.n_fft, self.bins, self.decimation = n_fft, slice(*bins), decimation
        lengths = {"native": n_times // decimation, "spectral": 2 * (bins[1] - bins[0])}
        lengths = lengths if streams == "both" else {streams: lengths[streams]}
        width = n_filters or n_channels
        self.shift = RandomShift(max_shift)
        n_stream_layers = 0 if fusion == "encoder" else n_layers
        self.streams = nn.ModuleDict(
            {
                name: nn.Sequential(
                    ChannelFilter(n_channels, n_filters, length, filter_dropout)
                    if n_filters
                    else nn.Identity(),
                    Tokens(length, width, positional_encoding, patch_size(length, n_patches)),
                    *(MaskedEncoderLayer(width, n_heads, mask) for _ in range(n_stream_layers)),
                    nn.Flatten(),
                )
                for name, length in lengths.items()
            }
        )
        if fusion == "encoder":
            self.encoder = nn.Sequential(
                nn.Unflatten(1, (-1, width)),
                *(MaskedEncoderLayer(width, n_heads, mask) for _ in range(n_layers)),
                nn.Flatten(),
            )
        n_tokens = [-(-length // patch_size(length, n_patches)) for length in lengths.values()]
        stream_sizes = [width * count for count in n_tokens]
        self.heads = nn.ModuleList(
            nn.Sequential(
                Dropout(dropout * drop_features),
                nn.Linear(size, head_width),
                nn.LayerNorm(head_width),
                nn.GELU(),
                Dropout(dropout),
            )
            for size in (stream_sizes if fusion == "decisions" else [sum(stream_sizes)])
        )
        self.output = nn.Linear(len(self.heads) * head_width, n_outputs)
        set_uniform_attention(self, uniform_attention)
        self.linear: nn.Module | None = None
        if linear_share:
            from riemattn.legacy.networks import attach_signal_path

            attach_signal_path(self, (n_channels, n_times, n_outputs), sfreq, linear_share)

    def forward(self, trials: Tensor) -> Tensor:
        """Decode trials.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            Scaled to an amplitude near one, and time-locked to the stimulus.

        Returns
        -------
        Tensor, shape (n_trials, n_outputs)
            Logits or predicted targets.
        """
        trials = self.shift(trials)
        features = [
            stream(
                self.spectrum(trials)
                if name == "spectral"
                else average_pool(trials, self.decimation)
            )
            for name, stream in self.streams.items()
        ]
        if len(self.heads) == 1:
            concatenated = torch.cat(features, 1)
            encoded = self.encoder(concatenated) if hasattr(self, "encoder") else concatenated
            return self.output(self.heads[0](encoded))
        # One linear layer on the concatenated heads equals the sum of a linear layer on each head.
        hidden = [head(part) for head, part in zip(self.heads, features, strict=True)]
        return self.output(torch.cat(hidden, 1)) / len(hidden)

    @full_precision
    def spectrum(self, trials: Tensor) -> Tensor:
        """Return the input (n_trials, n_channels, 2 * n_bins) of the spectral stream.

        It holds the real parts and then the imaginary parts of the FFT at ``bins``, divided by the square
        root of the number of samples.
        """
        # The FFT would truncate a trial longer than n_fft, so pad to a multiple and skip the extra bins.
        oversampling = -(-trials.shape[-1] // self.n_fft)
        spectra = torch.fft.rfft(trials, oversampling * self.n_fft)[..., ::oversampling]
        spectra = spectra[..., self.bins] / trials.shape[-1] ** 0.5
        return torch.cat([spectra.real, spectra.imag], -1)


class ChannelFilter(nn.Module):
    """Mix the channels linearly, then apply a layer norm along the sequence, GELU and dropout."""

    def __init__(self, n_channels: int, n_filters: int, length: int, dropout: float) -> None:
        super().__init__()
        self.mix = nn.Linear(n_channels, n_filters, bias=False)  # The norm would cancel a bias.
        self.finish = nn.Sequential(nn.LayerNorm(length), nn.GELU(), Dropout(dropout))

    def forward(self, signals: Tensor) -> Tensor:
        """Map (n_trials, n_channels, length) to (n_trials, n_filters, length)."""
        return self.finish(torch.bmm(self.mix.weight.expand(signals.shape[0], -1, -1), signals))


def patch_size(length: int, n_patches: int | None) -> int:
    """Return the number of positions in one token, such that there are at most ``n_patches`` tokens."""
    return -(-length // (n_patches or length))


class Tokens(nn.Module):
    """Turn each patch of ``size`` positions into a token, and optionally add a learned positional code."""

    size = 1  # The value for a pickle that lacks this attribute.

    def __init__(self, length: int, width: int, encode_positions: bool, size: int = 1) -> None:
        super().__init__()
        self.size, n_tokens = size, -(-length // size)
        self.positions = None
        if encode_positions:
            self.positions = nn.Parameter(0.02 * torch.randn(n_tokens, width))
        if size > 1:
            self.project = nn.Linear(size * width, width)

    def forward(self, signals: Tensor) -> Tensor:
        """Map (n_trials, width, length) to (n_trials, n_tokens, width)."""
        tokens = signals.mT.contiguous()
        if self.size > 1:
            padded = nn.functional.pad(tokens, (0, 0, 0, -tokens.shape[1] % self.size))
            tokens = self.project(padded.unflatten(1, (-1, self.size)).flatten(2))
        return tokens if self.positions is None else tokens + self.positions


class MaskedEncoderLayer(nn.Module):
    """Masked self-attention and a feed-forward layer, each a residual branch behind a layer norm."""

    def __init__(self, width: int, n_heads: int, mask: bool) -> None:
        super().__init__()
        self.attention_norm = nn.LayerNorm(width)
        self.attention = MaskedSelfAttention(width, n_heads, mask)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        """Encode tokens (n_trials, length, width), keeping their shape."""
        tokens = tokens + self.attention(self.attention_norm(tokens))
        return tokens + self.feed_forward(tokens)
