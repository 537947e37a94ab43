"""The public ``describe``, which reports a fitted model as a methods paragraph, a dictionary or a table.

``facts.py`` reads the values from the model, and ``prose.py`` puts them into sentences.
"""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from sklearn.base import BaseEstimator

from riemattn.estimators.windowed import Windowed
from riemattn.inspection import facts, prose
from riemattn.inspection.references import DECODERS, NETWORKS, POOLING, Method
from riemattn.inspection.unwrapping import unwrap

LINE_WIDTH = 88  # Fits a notebook and a terminal.


@dataclass(frozen=True, repr=False)
class Description:
    """The result of :func:`describe`. Its fields are keys of :meth:`to_dict`.

    Attributes
    ----------
    version, estimator : str
        The release of riemattn that began the fit, and the name of the estimator.
    in_front : list of str
        The ``repr`` of each pipeline step before the estimator.
    windows : dict or None
        The "window" and "stride" of a windowed estimator, in seconds.
    adaptations : list of dict
        The "n_trials" that were given to ``adapt``, and whether they were "labelled".
    data, cleaning, decoders, network, live, calibration
        The records of ``facts.py``. Each of the last four is None if the model has no such part.
    """

    version: str
    estimator: str
    in_front: list[str]
    windows: dict[str, float] | None
    data: facts.DataFacts
    cleaning: facts.CleaningFacts
    decoders: facts.DecoderFacts | None
    network: facts.NetworkFacts | None
    adaptations: list[dict[str, int]]
    live: facts.LiveFacts | None = None
    calibration: facts.CalibrationFacts | None = None

    @property
    def is_published(self) -> bool:
        """Whether the architecture and the training are those of a paper."""
        return bool(self.network and self.network.preset and not self.network.departures)

    @property
    def references(self) -> list[str]:
        """The papers that the paragraph cites."""
        cited = [DECODERS[name].paper for name in self.decoders.in_use] if self.decoders else []
        if self.calibration:
            cited += [DECODERS[name].paper for name in self.calibration.own_decoders]
        if self._published_network:
            cited.append(self._published_network.paper)
        if self.network and self.network.settings.get("pooling"):
            cited.append(POOLING)
        return sorted({reference.full for reference in cited})

    def to_dict(self) -> dict[str, Any]:
        """Return the whole description as plain values, which ``json.dumps`` accepts."""
        return asdict(self) | {"is_published": self.is_published, "references": self.references}

    def __str__(self) -> str:
        paragraph = textwrap.fill(" ".join(self._sentences()), LINE_WIDTH, break_on_hyphens=False)
        entries = [
            textwrap.fill(reference, LINE_WIDTH, subsequent_indent="  ")
            for reference in self.references
        ]
        return "\n".join([paragraph, "", "References", *entries]) if entries else paragraph

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return _as_html(self.to_dict())

    @property
    def _published_network(self) -> Method | None:
        """The name and paper of the estimator's network, or None if it is not one of the published five."""
        return NETWORKS.get(self.estimator.removesuffix("Classifier").removesuffix("Regressor"))

    def _sentences(self) -> Iterator[str]:
        yield f"We used {self.estimator} from riemattn {self.version}."
        if self.windows:
            yield (
                f"Recordings were cut into trials of {self.windows['window']:g} s, one every "
                f"{self.windows['stride']:g} s, whose outputs were averaged."
            )
        if self.live:
            yield from prose.live_sentences(self.live)
        if self.in_front:
            yield f"The trials first passed through {', then '.join(self.in_front)}."
        yield from prose.data_sentences(self.data)
        yield from prose.class_weight_sentences(self.decoders, self.network)
        yield from prose.cleaning_sentences(self.cleaning)
        yield from prose.downsampling_sentences(self.data, self.decoders, self.network)
        if self.decoders:
            yield from prose.decoder_sentences(self.decoders, self.data)
        if self.network:
            yield from prose.network_sentences(self.network, self._published_network)
            yield from prose.mixture_sentences(self.decoders, self.network, self.calibration)
            yield from prose.paper_sentences(self.network)
        yield from prose.adaptation_sentences(self.adaptations)
        if self.calibration:
            yield from prose.calibration_sentences(self.calibration)
        if self.data.n_trials is None:
            yield "That version did not record the course of training, or any adaptation."


def describe(estimator: BaseEstimator) -> Description:
    """Describe how a model was fitted, in a form that a paper can report.

    The result is the same after saving and loading. See :doc:`/reporting`.

    Parameters
    ----------
    estimator : estimator
        A fitted classifier or regressor of this package, or a pipeline, search, windowed
        estimator or live decoder that holds one.

    Returns
    -------
    Description
        ``str()`` of it is a methods paragraph with its references, and ``to_dict()`` gives the
        same facts and all settings as plain JSON values. A notebook shows it as a table.

    See Also
    --------
    signal_quality : Reports which cleaning steps act on given trials.

    Examples
    --------
    >>> from riemattn import ClassicalClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> description = inspection.describe(ClassicalClassifier(sfreq=128).fit(X, y))
    >>> description.to_dict()["data"]["trial_shape"]
    [8, 256]
    """
    live = estimator.live_facts() if isinstance(estimator, facts.LiveDecoder) else None
    net, in_front = unwrap(estimator.estimator_ if live else estimator, stop_at=Windowed)
    windows = None
    if isinstance(net, Windowed):
        windows = {"window": net.n_times_ / net.sfreq_, "stride": float(net.stride_)}
        net, inner_steps = unwrap(net.estimator_)
        in_front += inner_steps
    model = net.model_
    return Description(
        version=model.provenance.version,
        estimator=model.plan.name,
        in_front=[" ".join(repr(step).split()) for step in in_front],
        windows=windows,
        data=facts.data_facts(model),
        cleaning=facts.cleaning_facts(model),
        decoders=facts.decoder_facts(model),
        network=facts.network_facts(net),
        adaptations=facts.adaptation_facts(model),
        live=live,
        calibration=facts.calibration_facts(model),
    )


def _as_html(value: object) -> str:
    """Render a value as HTML, with a nested table for each dictionary and all text escaped."""
    if isinstance(value, dict):
        rows = [
            f"<tr><th>{_as_html(name)}</th><td style='text-align: left'>{_as_html(item)}</td></tr>"
            for name, item in value.items()
        ]
        return f"<table>{''.join(rows)}</table>"
    if isinstance(value, list):
        return ", ".join(
            f"[{_as_html(item)}]" if isinstance(item, list) else _as_html(item) for item in value
        )
    return html.escape(f"{value:.4g}" if isinstance(value, float) else str(value))
