"""What a fitted model did, as a methods paragraph, as plain values and as a table."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from riemattn.estimators.windowed import Windowed
from riemattn.inspection import facts, prose
from riemattn.inspection.references import DECODERS, NETWORKS, POOLING, Network
from riemattn.inspection.unwrapping import unwrap

LINE_WIDTH = 88  # Fits a notebook and a terminal.


@dataclass(frozen=True, repr=False)
class Description:
    """What :func:`describe` gives. Its fields are the keys of :meth:`to_dict`."""

    version: str
    estimator: str
    in_front: list[str]
    windows: dict[str, float] | None
    data: facts.DataFacts
    cleaning: facts.CleaningFacts
    decoders: facts.DecoderFacts | None
    network: facts.NetworkFacts | None
    adaptations: list[dict[str, Any]]
    live: facts.LiveFacts | None = None
    calibration: facts.CalibrationFacts | None = None

    @property
    def is_published(self) -> bool:
        """Whether the architecture and the training are those of a paper."""
        return bool(self.network and self.network.preset and not self.network.departures)

    @property
    def references(self) -> list[str]:
        """The papers that the paragraph cites."""
        cited = [DECODERS[name][1] for name in self.decoders.in_use] if self.decoders else []
        if self.calibration:
            cited += [DECODERS[name][1] for name in self.calibration.own_decoders]
        if self._known_network:
            cited.append(self._known_network.paper)
        if self.network and self.network.settings.get("pooling"):
            cited.append(POOLING)
        return sorted({reference.full for reference in cited})

    def to_dict(self) -> dict[str, Any]:
        """Give everything as plain values, which ``json.dumps`` takes."""
        return asdict(self) | {"is_published": self.is_published, "references": self.references}

    def __str__(self) -> str:
        paragraph = textwrap.fill(" ".join(self._sentences()), LINE_WIDTH, break_on_hyphens=False)
        entries = [
            textwrap.fill(each, LINE_WIDTH, subsequent_indent="  ") for each in self.references
        ]
        return "\n".join([paragraph, "", "References", *entries]) if entries else paragraph

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return _as_html(self.to_dict())

    @property
    def _known_network(self) -> Network | None:
        return NETWORKS.get(self.estimator.removesuffix("Classifier").removesuffix("Regressor"))

    def _sentences(self) -> Iterator[str]:
        yield f"We used {self.estimator} from riemattn {self.version}."
        if self.windows:
            yield (
                f"Recordings were cut into trials of {self.windows['window']:g} s, one every "
                f"{self.windows['stride']:g} s, whose outputs were averaged."
            )
        if self.live:
            yield from prose.of_live(self.live)
        if self.in_front:
            yield f"The trials first passed through {', then '.join(self.in_front)}."
        yield from prose.of_data(self.data)
        yield from prose.of_class_weight(self.decoders, self.network)
        yield from prose.of_cleaning(self.cleaning)
        yield from prose.of_downsampling(self.data, self.decoders, self.network)
        if self.decoders:
            yield from prose.of_decoders(self.decoders, self.data)
        if self.network:
            yield from prose.of_network(self.network, self._known_network)
            yield from prose.of_mixture(self.decoders, self.network, self.calibration)
            yield from prose.of_paper(self.network)
        yield from prose.of_adaptations(self.adaptations)
        if self.calibration:
            yield from prose.of_calibration(self.calibration)
        if self.data.n_trials is None:
            yield "That version did not record the course of training, or any adaptation."


def describe(estimator: Any) -> Description:
    """Say what a fitted model did, so that a paper can report it.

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
    signal_quality : Tells which remedies act on given trials.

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
        net, further = unwrap(net.estimator_)
        in_front += further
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


def _as_html(value: Any) -> str:
    """Nest a table for each dictionary, and escape all else."""
    if isinstance(value, dict):
        rows = [
            f"<tr><th>{_as_html(name)}</th><td style='text-align: left'>{_as_html(each)}</td></tr>"
            for name, each in value.items()
        ]
        return f"<table>{''.join(rows)}</table>"
    if isinstance(value, list):
        return ", ".join(
            f"[{_as_html(each)}]" if isinstance(each, list) else _as_html(each) for each in value
        )
    return html.escape(f"{value:.4g}" if isinstance(value, float) else str(value))
