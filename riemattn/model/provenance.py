"""How a model came about, as far as its weights and settings do not show it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from riemattn.inputs.parts import FittedPart
from riemattn.inputs.versioning import VERSION


@dataclass(frozen=True)
class Provenance(FittedPart):
    """The facts that a methods section needs. The defaults stand for a file of version 0.1.0.

    Attributes
    ----------
    version : str
        The release that began the fit.
    n_trials, n_calls, n_epochs : int or None
        The distinct training trials, the calls of ``fit`` or ``partial_fit``, and the epochs that
        the network has had. None is unknown.
    optimizer : str or None
        The name of its class.
    additions : tuple of str
        What the user added to training, such as ``augment`` and the names of callbacks.
    prior_share : float or None
        The share of the classical decoders before held-out trials checked it. Only a model that
        was fitted by release 0.3.0 or earlier can have one.
    adaptations : tuple of (int, bool)
        For each call of ``adapt`` that changed the weights before format 5, its trials and whether
        they had labels.
    first_seed : int or None
        The seed from which the network was built, once a later call has drawn another.
    stages : tuple of dict
        For each run of calls that trained the network with the same ``settings``, its
        ``first_epoch``, its ``n_calls`` and the ``n_trials`` of those calls together.
    """

    version: str = "0.1.0"
    n_trials: int | None = None
    n_calls: int | None = None
    n_epochs: int | None = None
    optimizer: str | None = None
    additions: tuple[str, ...] = ()
    prior_share: float | None = None
    adaptations: tuple[tuple[int, bool], ...] = ()
    first_seed: int | None = None
    stages: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of_first_call(cls, n_trials: int) -> Self:
        """Begin the account of a fit."""
        return cls(VERSION, n_trials, n_calls=1, n_epochs=0)

    def plus(self, **counts: int) -> Self:
        """Add to those of some counts that are known."""
        known = {name: getattr(self, name) for name in counts if getattr(self, name) is not None}
        return replace(self, **{name: value + counts[name] for name, value in known.items()})

    def stages_after(self, n_trials: int, settings: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Give the stages with a call that is about to train on so many trials."""
        earlier = list(self.stages)
        stage: dict[str, Any] = {"first_epoch": self.n_epochs, "settings": settings}
        stage |= {"n_calls": 0, "n_trials": 0}
        if earlier and earlier[-1]["settings"] == settings:
            stage = earlier.pop()
        counts = {"n_calls": stage["n_calls"] + 1, "n_trials": stage["n_trials"] + n_trials}
        return (*earlier, stage | counts)
