"""The papers that ``describe`` cites, for ``description.py`` and ``prose.py``."""

from typing import NamedTuple


class Citation(NamedTuple):
    """A paper, in the short form for a sentence and the full form for the list of references."""

    short: str
    full: str


class Method(NamedTuple):
    """A network or a classical decoder: the words that name it in a sentence, and its paper."""

    name: str
    paper: Citation


# The keys are the names of the estimators, without "Classifier" or "Regressor".
NETWORKS = {
    "MAtt": Method(
        "MAtt",
        Citation(
            "Pan et al., 2022",
            "Pan, Chou and Wei (2022). MAtt: A manifold attention network for EEG decoding. "
            "Advances in Neural Information Processing Systems.",
        ),
    ),
    "CorAtt": Method(
        "CorAtt",
        Citation(
            "Hu et al., 2025",
            "Hu et al. (2025). A correlation manifold self-attention network for EEG decoding. "
            "International Joint Conference on Artificial Intelligence.",
        ),
    ),
    "BiMA": Method(
        "SSVEP-BiMA",
        Citation(
            "Liu et al., 2025",
            "Liu et al. (2025). SSVEP-BiMA: Bifocal masking attention leveraging native and "
            "symmetric-antisymmetric components for robust SSVEP decoding. IEEE ICASSP.",
        ),
    ),
    "SpatioTemporalFusion": Method(
        "spatial-temporal fusion",
        Citation(
            "Zhang and Etemad, 2023",
            "Zhang and Etemad (2023). Spatio-temporal EEG representation learning on Riemannian "
            "manifold and Euclidean space. IEEE Transactions on Emerging Topics in Computational "
            "Intelligence.",
        ),
    ),
    "SPDTransNet": Method(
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
_ERP_ANALYSIS = Citation(
    "Blankertz et al., 2011",
    "Blankertz, Lemm, Treder, Haufe and Müller (2011). Single-trial analysis and classification "
    "of ERP components: a tutorial. NeuroImage.",
)
_ARC_COSINE_KERNEL = Citation(
    "Cho and Saul, 2009",
    "Cho and Saul (2009). Kernel methods for deep learning. Advances in Neural Information "
    "Processing Systems.",
)
_SSVEP_DETECTION = Citation(
    "Friman et al., 2007",
    "Friman, Volosyak and Gräser (2007). Multiple channel detection of steady-state visual evoked "
    "potentials for brain-computer interfaces. IEEE Transactions on Biomedical Engineering.",
)
_TRCA = Citation(
    "Nakanishi et al., 2018",
    "Nakanishi et al. (2018). Enhancing detection of SSVEPs for a high-speed brain speller using "
    "task-related component analysis. IEEE Transactions on Biomedical Engineering.",
)
# Each kind of classical decoder is named by its features. The keys are those of an `Ensemble`.
DECODERS = {
    "power": Method("the tangent space of band covariances", _TANGENT_SPACE),
    "given": Method("tangent vectors or band powers as they were prepared", _TANGENT_SPACE),
    "spectrum": Method("random rectified projections of the log spectrum", _ARC_COSINE_KERNEL),
    "waveform": Method("the binned waveform", _ERP_ANALYSIS),
    "slow wave": Method("the slow waveform with its offset", _ERP_ANALYSIS),
    "templates": Method("correlations with each class's average", _TRCA),
    "lines": Method("the prominence of narrow spectral lines", _SSVEP_DETECTION),
}
