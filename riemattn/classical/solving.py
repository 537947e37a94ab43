"""Solve the three classical decoders, and weigh them by how they do on held-out trials."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.calibration import Calibration, calibrate, evidence, target_gains
from riemattn.classical.decoders import (
    BandPower,
    ClassicalPath,
    Templates,
    Waveform,
    band_covariances,
    frequencies_of,
    spectra_of,
    tangent_vectors,
)
from riemattn.classical.ridge import Solution, Stream, folds_of, prior_of, solve_ridge
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.precision import full_precision
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spatial_filters import spatial_filters, whitening_of

RHYTHMS = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 48)]
WIDE_BANDS = [(0.5, 7), (7, 35), (35, 48)]
BAND_SHRINKAGE, WAVEFORM_SHRINKAGE, TEMPLATE_SHRINKAGE = 0.03, 0.3, 0.01
TEMPLATE_WEIGHTS = np.arange(1, 5) ** -1.25 + 0.25  # Those of Chen et al. (2015).
CONVINCING = 2.5  # In standard deviations.
NATS_A_DECODER = 3.0
UNTESTED_TEMPLATE_GAIN = 5.0
LEAST_SPREAD = 0.15  # Of the logits, where nothing convinces: near chance, but still a ranking.


class Training(NamedTuple):
    """Trials and their spectra, with their design (n_trials, n_outputs) and weights (n_trials,)."""

    trials: Tensor
    spectra: Tensor
    design: NDArray
    weights: NDArray
    as_logits: bool

    def ridge(self, features: Tensor, n_kept: int | None = None) -> Solution:
        """Regress on features (n_trials, n_bands, n_features)."""
        stream = Stream(features.numpy(), n_kept=n_kept)
        return solve_ridge([stream], self.design, self.weights, self.as_logits)


@torch.no_grad()
@full_precision
def solve_classical(
    path: ClassicalPath, trials: Tensor, design: NDArray, weights: NDArray, as_logits: bool
) -> tuple[Solution, float]:
    """Fit the layer of a path on the CPU, and give the share of it that rests on phase locking.

    The first solution also fixes the path's feature maps.
    """
    data = Training(trials, spectra_of(trials), design, weights, as_logits)
    is_first = not path.n_trials
    power, waveform, templates = path.decoders.values()
    solutions = [
        _solve_power(power, data, path.sfreq, is_first),  # type: ignore[arg-type]
        _solve_waveform(waveform, data, is_first),  # type: ignore[arg-type]
        _solve_templates(templates, data, is_first),  # type: ignore[arg-type]
    ]
    prior = prior_of(design, weights, as_logits)
    gains, bias = _weigh(np.stack([each.held_out for each in solutions]), prior, data)
    spreads = gains * [each.held_out.std(0).mean() for each in solutions]
    joined = Solution(
        np.concatenate([gain * each.weight for gain, each in zip(gains, solutions, strict=True)]),
        bias + gains @ [each.bias - prior for each in solutions],
        np.tensordot(gains, [each.held_out for each in solutions], 1),
    )
    return joined, 1 - spreads[0] / spreads.sum() if spreads.any() else 1.0


def _weigh(held_out: NDArray, prior: NDArray, data: Training) -> tuple[NDArray, NDArray]:
    """Weigh (3,) the decoders that beat chance, with a bias; band power stands in if none does."""
    if not held_out.any():  # With one trial a class, none could be tested.
        return np.ones(len(held_out)), prior
    residuals = data.design - np.average(data.design, 0, data.weights)
    gains = np.zeros(len(held_out))
    chosen = np.array([evidence(each, residuals, data.weights) > CONVINCING for each in held_out])
    if not chosen.any():
        gains[0] = max(1, LEAST_SPREAD / max(held_out[0].std(), 1e-3)) if data.as_logits else 1
    elif data.as_logits:
        chosen[0] |= evidence(held_out[0], residuals, data.weights) > 0

        def weighed(kinds: NDArray) -> Calibration:
            return calibrate(held_out[kinds], prior, data.design, data.weights)

        # Waveform and templates see much the same, and the weaker would only add its noise.
        rivals = [chosen & (np.arange(3) != each) for each in (1, 2)] if chosen[1:].all() else []
        options = [(kinds, weighed(kinds)) for kinds in (chosen, *rivals)]
        costs = [len(residuals) * fit.loss + NATS_A_DECODER * kinds.sum() for kinds, fit in options]
        chosen, best = options[np.argmin(costs)]
        gains[chosen], prior = best.gains, best.bias
    else:
        gains[chosen] = target_gains(held_out[chosen], residuals, data.weights)
    return gains, prior


def _solve_power(decoder: BandPower, data: Training, sfreq: float, is_first: bool) -> Solution:
    n_kept, size, _ = decoder.whitening.shape
    masks = _candidate_bands(data, sfreq, size) if is_first else decoder.masks
    covariances = torch.cat([band_covariances(part, masks) for part in data.spectra.split(16)])
    whitening, ridge = decoder.whitening, decoder.ridge
    if is_first:
        whitening, ridge = _band_references(covariances, masks.sum(1), size)
    vectors = torch.cat([tangent_vectors(part, whitening, ridge) for part in covariances.split(64)])
    solution = data.ridge(vectors, n_kept)
    if not is_first:
        return solution
    by_band = solution.weight.reshape(len(masks), vectors.shape[2], -1)
    kept = np.sort(np.argsort(-np.abs(by_band).sum((1, 2)), kind="stable")[:n_kept])
    for buffer, found in [
        (decoder.masks, masks),
        (decoder.whitening, whitening),
        (decoder.ridge, ridge),
    ]:
        buffer[: len(kept)] = found[kept]
    weight = np.pad(by_band[kept], [(0, n_kept - len(kept)), (0, 0), (0, 0)])
    return solution._replace(weight=weight.reshape(decoder.n_features, -1))


def _candidate_bands(data: Training, sfreq: float, size: int) -> Tensor:
    """Mark (n_bands, n_values) the bands that hold power: the finer, the fewer the channels."""
    n_times = data.trials.shape[2]
    finest = max(1.0, 2 * sfreq / n_times)
    widths = [] if size > 32 else [max(4, finest)] if size > 12 else {finest, max(4, finest)}
    bands = [*(WIDE_BANDS if size > 32 else RHYTHMS), (48, 100), (100, sfreq)]
    for width in sorted(widths):
        step = width if size > 12 else width / 2
        bands += [(low, low + width) for low in np.arange(0.5, 48 - step, step)]
    frequencies, edges = frequencies_of(n_times, sfreq), torch.tensor(bands)
    masks = ((frequencies >= edges[:, :1]) & (frequencies < edges[:, 1:])).unique(dim=0).float()
    power = masks @ data.spectra.square().mean((0, 1))
    # What a band-pass filter has left is noise, and with many channels a band of it costs most.
    live = masks[power > (1e-2 if size > 32 else 1e-3) * power.max()]
    return live if len(live) else torch.ones_like(masks[:1])


def _band_references(covariances: Tensor, n_values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Find each band's whitening (n_bands, size, n_channels), and its ridge (n_bands, size, size)."""
    power = diagonal_of(covariances).mean(-1)
    typical = power.median(0).values.clamp_min(1e-6)[:, None, None]
    shrunk = covariances / typical + BAND_SHRINKAGE * identity_like(covariances)
    whitening = whitening_of(
        (shrunk / diagonal_of(shrunk).mean(-1)[..., None, None]).mean(0), 0, size
    )
    # A covariance of few values is noisy in its smallest directions, which a logarithm magnifies.
    floor = ((size / n_values).square() / 2).clamp_max(0.5)[:, None, None] * torch.eye(size)
    return whitening / typical.sqrt(), BAND_SHRINKAGE * whitening @ whitening.mT + floor


def _solve_waveform(decoder: Waveform, data: Training, is_first: bool) -> Solution:
    if is_first:
        binned = average_pool(data.trials, decoder.size)
        flat = (binned - binned.mean(0)).transpose(0, 1).flatten(1)
        covariance = flat @ flat.T / flat.shape[1]
        decoder.whitening.copy_(
            whitening_of(covariance, WAVEFORM_SHRINKAGE, len(decoder.whitening))
        )
    # Each bin counts by its own relevance, as a response takes up a small part of the trial.
    features = decoder(data.trials, data.spectra).unflatten(1, (len(decoder.whitening), -1)).mT
    solution = data.ridge(features)
    by_channel = solution.weight.reshape(*features.shape[1:], -1).swapaxes(0, 1)
    return solution._replace(weight=by_channel.reshape(decoder.n_features, -1))


def _solve_templates(decoder: Templates, data: Training, is_first: bool) -> Solution:
    prior = prior_of(data.design, data.weights, data.as_logits)
    held_out = np.zeros(data.design.shape)
    if not data.as_logits:  # A template needs a class.
        return Solution(np.zeros((decoder.n_features, len(prior))), prior, held_out)
    spectra, responses = data.spectra[..., : decoder.responses.shape[1]], decoder.responses
    # In each band every trial counts the same, however loud.
    scales = (spectra.square().sum(1) @ responses.square().T + 1e-12).rsqrt()
    members = torch.from_numpy(data.design * data.weights[:, None]).float()
    total = torch.stack(
        [_band_scatter(spectra, *band) for band in zip(responses, scales.T, strict=True)]
    )
    whitening = whitening_of(total, TEMPLATE_SHRINKAGE, total.shape[-1])

    def fit(rows: NDArray) -> tuple[Tensor, Tensor]:
        shares = members * torch.from_numpy(rows).unsqueeze(1)
        shares = shares / shares.sum(0).clamp_min(1e-12)
        means = torch.einsum("tkb,tcv->kbcv", shares.unsqueeze(2) * scales.unsqueeze(1), spectra)
        filters = decoder.filters
        if is_first:
            contrasts = (means - means.mean(0)) * responses.unsqueeze(1)
            sizes, found = spatial_filters((contrasts @ contrasts.mT).sum(0), whitening)
            repeatability = sizes / sizes[:, -1:].clamp_min(1e-30)
            filters = (repeatability.unsqueeze(2) * found)[:, -filters.shape[1] :]
        found = torch.nn.functional.normalize(
            (filters @ means * responses.unsqueeze(1)).flatten(2), dim=2
        )
        return filters, (found * torch.tensor(TEMPLATE_WEIGHTS).float().unsqueeze(1)).flatten(1).T

    folds = folds_of(data.design, True)
    for rows in (folds == fold for fold in np.unique(folds[folds >= 0])):
        filters, weight = fit(~rows)
        held_out[rows] = decoder.sources(spectra[rows], filters).flatten(1) @ weight
    filters, weight = fit(np.full(len(folds), True))
    decoder.filters.copy_(filters)
    offset = np.average(held_out, 0, data.weights)
    gain = UNTESTED_TEMPLATE_GAIN
    return Solution(gain * weight.numpy(), prior - gain * offset, gain * (held_out - offset))


def _band_scatter(spectra: Tensor, response: Tensor, scales: Tensor) -> Tensor:
    flat = (spectra * response * scales[:, None, None]).transpose(0, 1).flatten(1)
    return flat @ flat.T * (len(flat) / len(spectra))
