"""The skorch callbacks that every network's fit has, and the errors for a run that diverged.

The callbacks set the learning rate, keep the best weights, detect divergence and show progress.
``NetworkEstimator.get_default_callbacks`` installs them.
"""

import math
import warnings

from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from skorch.callbacks import Callback, EarlyStopping, EpochTimer, PassthroughScoring, PrintLog

from riemattn.training.batches import Examples
from riemattn.training.protocol import TrainingNet

MAX_NAMED_TRIALS = 10  # The most trial indices that an error message lists.
# The fraction of the steps in which the rate rises, as in torch's OneCycleLR.
WARM_UP_FRACTION = 0.3


def standard_callbacks(
    scores: list[tuple[str, Callback]], monitor: str, verbose: int
) -> list[tuple[str, Callback]]:
    """Return the callbacks of every fit, as skorch's pairs of a name and a callback.

    Parameters
    ----------
    scores : list of (str, Callback)
        Callbacks that record validation scores besides the loss.
    monitor : str
        The column of the history by which ``KeepBest`` chooses the best epoch.
    verbose : int
        0 shows nothing, 1 a progress bar, and a higher value skorch's table of epochs.
    """
    progress = ("epoch_bar", EpochBar()) if verbose == 1 else ("print_log", PrintLog())
    return [
        ("epoch_timer", EpochTimer()),
        ("train_loss", PassthroughScoring("train_loss", on_train=True)),
        ("valid_loss", PassthroughScoring("valid_loss")),
        *scores,
        ("schedule", Schedule()),
        ("keep_best", KeepBest(monitor)),
        ("divergence_guard", DivergenceGuard()),
        *([progress] if verbose else []),
    ]


class Schedule(Callback):
    """Set the learning rate before each step, as the setting ``lr_schedule`` says.

    The rate is computed from the position in the run, so a run that resumes from a checkpoint gets the
    same rates as an uninterrupted one.
    """

    def on_train_begin(self, net: TrainingNet, **kwargs: object) -> None:
        """Record the run's first epoch, and the peak rates, which ``set_params`` may change later."""
        self.first_epoch_ = len(net.history)
        net.peak_rates_ = [group["lr"] for group in net.optimizer_.param_groups]

    def on_epoch_begin(self, net: TrainingNet, dataset_train: Examples, **kwargs: object) -> None:
        """Count the steps of the epoch."""
        self.n_batches_ = len(net.get_iterator(dataset_train, training=True))

    def on_batch_begin(self, net: TrainingNet, training: bool = False, **kwargs: object) -> None:
        """Set the rate of this step."""
        schedule = net.lr_schedule_
        if not training or schedule == "constant":
            return
        epoch = len(net.history) - 1 - self.first_epoch_
        if isinstance(schedule, str):  # It is "one-cycle".
            epoch_fraction = (len(net.history[-1]["batches"]) - 0.5) / self.n_batches_
            factor = _one_cycle((epoch + epoch_fraction) / net.max_epochs_)
        else:
            factor = schedule**epoch
        for group, peak in zip(net.optimizer_.param_groups, net.peak_rates_, strict=True):
            group["lr"] = peak * factor


def _one_cycle(progress: float) -> float:
    """Return the learning rate as a fraction of its peak, at a ``progress`` from 0 to 1 in the run.

    It rises from 0.04 to 1 during the warm-up and then falls to 0, each along half a cosine period.
    """
    if progress < WARM_UP_FRACTION:
        return 0.04 + 0.96 * math.sin(math.pi / 2 * progress / WARM_UP_FRACTION) ** 2
    return math.cos(math.pi / 2 * (progress - WARM_UP_FRACTION) / (1 - WARM_UP_FRACTION)) ** 2


class DivergenceGuard(Callback):
    """Stop when the loss or a weight is no longer finite, and warn of a loss that exploded."""

    def on_epoch_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Raise an error if the training loss is not finite, before any checkpoint is written."""
        if not math.isfinite(net.history[-1]["train_loss"]):
            raise divergence_error(f"the loss is not finite in epoch {len(net.history)}")

    def on_train_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Raise an error if a final weight is not finite, and warn if the final loss is huge."""
        if not all(weight.isfinite().all() for weight in net.module_.state_dict().values()):
            raise divergence_error("the weights are not finite")
        # The targets are standardised, so a model that has learned nothing has a loss of about 1.
        if net.history and (loss := net.history[-1].get("train_loss", 0)) > 100:
            warnings.warn(
                f"Training diverged: the loss ended at {loss:.3g}. Lower `lr`.",
                ConvergenceWarning,
                stacklevel=2,
            )


def divergence_error(symptom: str) -> RuntimeError:
    """Return the error to raise when training has diverged. ``symptom`` says what was observed."""
    return RuntimeError(f"Training diverged: {symptom}. Lower `lr`, and fit again.")


def not_finite_error(rows: NDArray) -> RuntimeError:
    """Return the error to raise when the weights are finite, but the outputs for ``rows`` are not."""
    listing = f"{rows[:MAX_NAMED_TRIALS].tolist()}{' and more' * (len(rows) > MAX_NAMED_TRIALS)}"
    return RuntimeError(
        f"The network's outputs are not finite for the trials {listing}. A logarithm or an inverse in it "
        "may have met a flat channel or a singular covariance, as after an average reference. Add a "
        "small ridge there, set `repair_channels=True`, or leave those trials out."
    )


class KeepBest(Callback):
    """End training with the weights of the epoch that had the best validation score.

    ``monitor`` names the score's column in the history. Lower is better if the name contains "loss",
    and otherwise higher. The best weights so far are stored in ``net.best_`` rather than on the
    callback, so that a checkpoint saves them. The callback does nothing if ``restore_best`` is False,
    or if an ``EarlyStopping`` is among the callbacks.
    """

    def __init__(self, monitor: str) -> None:
        self.monitor = monitor

    def on_epoch_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Copy the weights if they are the best of this run."""
        stops_early = any(isinstance(callback, EarlyStopping) for _, callback in net.callbacks_)
        if not net.restore_best or stops_early or self.monitor not in net.history[-1]:
            return
        score = float(net.history[-1][self.monitor]) * (-1 if "loss" in self.monitor else 1)
        if net.best_ is None or score > net.best_["score"]:
            weights = {name: weight.clone() for name, weight in net.module_.state_dict().items()}
            net.best_ = {"score": score, "weights": weights}

    def on_train_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Put the best weights back."""
        if net.best_ is not None:
            net.module_.load_state_dict(net.best_["weights"])
        net.best_ = None


class EpochBar(Callback):
    """Show one progress bar for the whole run."""

    def on_train_begin(self, net: TrainingNet, **kwargs: object) -> None:
        """Open the bar."""
        from tqdm.auto import tqdm

        self.first_epoch_ = len(net.history)
        self.bar_ = tqdm(total=net.max_epochs_, desc=type(net).__name__, unit="epoch")

    def on_epoch_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Advance the bar."""
        losses = {name: loss for name, loss in net.history[-1].items() if name.endswith("_loss")}
        self.bar_.set_postfix(losses, refresh=False)
        self.bar_.update(len(net.history) - self.first_epoch_ - self.bar_.n)

    def on_train_end(self, net: TrainingNet, **kwargs: object) -> None:
        """Close the bar."""
        self.bar_.close()
