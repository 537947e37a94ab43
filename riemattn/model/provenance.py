"""The history of a model's training, as far as its weights and settings do not show it.

``Model`` and the network estimators update it at each fit, and ``inspection.describe`` reports it.
"""

from dataclasses import dataclass, replace
from typing import Self

from riemattn.inputs.parts import FittedPart, SavedState
from riemattn.inputs.versioning import VERSION


@dataclass(frozen=True)
class Provenance(FittedPart):
    """The facts about training that a paper's methods section needs.

    A field keeps its default if the saved file lacks it.

    Attributes
    ----------
    version : str
        The release of riemattn that began the fit.
    n_trials, n_calls, n_epochs : int or None
        The numbers of distinct training trials, of calls of ``fit`` or ``partial_fit``, and of epochs
        that the network was trained for. None if unknown.
    optimizer : str or None
        The name of the optimizer's class.
    additions : tuple of str
        What the user added to training, such as ``augment`` and the names of callbacks.
    prior_share : float or None
        The value of ``linear_share`` before validation trials revised it. It is only read from saved
        files; no fit sets it.
    adaptations : tuple of (int, bool)
        For each call of ``adapt`` that changed the model's weights, the number of trials and whether they
        had labels. It is only read from saved files; ``adapt`` does not set it.
    first_seed : int or None
        The seed from which the network was built. None until a later call replaces the plan's seed.
    stages : tuple of dict
        One entry for each series of consecutive calls that trained the network with the same settings.
        The keys are ``settings``, ``first_epoch``, ``n_calls`` and ``n_trials``, which is summed over the
        calls.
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
    stages: tuple[SavedState, ...] = ()

    @classmethod
    def of_first_call(cls, n_trials: int) -> Self:
        """Return the provenance of a fresh fit on ``n_trials`` trials."""
        return cls(VERSION, n_trials, n_calls=1, n_epochs=0)

    def plus(self, **counts: int) -> Self:
        """Return a copy with the named counters increased. An unknown counter stays None."""
        known = {name: getattr(self, name) for name in counts if getattr(self, name) is not None}
        return replace(self, **{name: value + counts[name] for name, value in known.items()})

    def stages_with_call(
        self, n_trials: int, settings: dict[str, object]
    ) -> tuple[SavedState, ...]:
        """Return ``stages``, extended by a call that is about to train on ``n_trials`` trials.

        The call joins the last stage if that has the same ``settings``, and otherwise begins a new one.
        """
        earlier = list(self.stages)
        stage: SavedState = {"first_epoch": self.n_epochs, "settings": settings}
        stage |= {"n_calls": 0, "n_trials": 0}
        if earlier and earlier[-1]["settings"] == settings:
            stage = earlier.pop()
        counts = {"n_calls": stage["n_calls"] + 1, "n_trials": stage["n_trials"] + n_trials}
        return (*earlier, stage | counts)
