"""The papers that a description cites."""

from typing import NamedTuple


class Citation(NamedTuple):
    """A paper, as it is cited in a sentence and as it stands in a list."""

    short: str
    full: str


class Network(NamedTuple):
    """The name of a network in prose, and its paper."""

    name: str
    paper: Citation


NETWORKS = {
    "MAtt": Network(
        "MAtt",
        Citation(
            "Pan et al., 2022",
            "Pan, Chou and Wei (2022). MAtt: A manifold attention network for EEG decoding. "
            "Advances in Neural Information Processing Systems.",
        ),
    ),
    "CorAtt": Network(
        "CorAtt",
        Citation(
            "Hu et al., 2025",
            "Hu et al. (2025). A correlation manifold self-attention network for EEG decoding. "
            "International Joint Conference on Artificial Intelligence.",
        ),
    ),
    "BiMA": Network(
        "SSVEP-BiMA",
        Citation(
            "Liu et al., 2025",
            "Liu et al. (2025). SSVEP-BiMA: Bifocal masking attention leveraging native and "
            "symmetric-antisymmetric components for robust SSVEP decoding. IEEE ICASSP.",
        ),
    ),
    "SpatioTemporalFusion": Network(
        "spatial-temporal fusion",
        Citation(
            "Zhang and Etemad, 2023",
            "Zhang and Etemad (2023). Spatio-temporal EEG representation learning on Riemannian "
            "manifold and Euclidean space. IEEE Transactions on Emerging Topics in Computational "
            "Intelligence.",
        ),
    ),
    "SPDTransNet": Network(
        "SPDTransNet",
        Citation(
            "Seraphim et al., 2024",
            "Seraphim et al. (2024). Structure-preserving transformers for sequences of SPD "
            "matrices. European Signal Processing Conference.",
        ),
    ),
}
POOLING = Citation(
    "Ilse et al., 2018",
    "Ilse, Tomczak and Welling (2018). Attention-based deep multiple instance learning. "
    "International Conference on Machine Learning.",
)
_TANGENT_SPACE = Citation(
    "Barachant et al., 2012",
    "Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface "
    "classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering.",
)
_SAMPLES = Citation(
    "Blankertz et al., 2011",
    "Blankertz, Lemm, Treder, Haufe and Müller (2011). Single-trial analysis and classification "
    "of ERP components: a tutorial. NeuroImage.",
)
_KERNEL = Citation(
    "Cho and Saul, 2009",
    "Cho and Saul (2009). Kernel methods for deep learning. Advances in Neural Information "
    "Processing Systems.",
)
_LINES = Citation(
    "Friman et al., 2007",
    "Friman, Volosyak and Gräser (2007). Multiple channel detection of steady-state visual evoked "
    "potentials for brain-computer interfaces. IEEE Transactions on Biomedical Engineering.",
)
_TRCA = Citation(
    "Nakanishi et al., 2018",
    "Nakanishi et al. (2018). Enhancing detection of SSVEPs for a high-speed brain speller using "
    "task-related component analysis. IEEE Transactions on Biomedical Engineering.",
)
# What each kind of classical decoder reads, by its key in an ensemble.
DECODERS = {
    "power": ("the tangent space of band covariances", _TANGENT_SPACE),
    "given": ("tangent vectors or band powers as they were prepared", _TANGENT_SPACE),
    "spectrum": ("random rectified projections of the log spectrum", _KERNEL),
    "waveform": ("the binned waveform", _SAMPLES),
    "slow wave": ("the slow waveform with its offset", _SAMPLES),
    "templates": ("correlations with each class's average", _TRCA),
    "lines": ("the prominence of narrow spectral lines", _LINES),
}
