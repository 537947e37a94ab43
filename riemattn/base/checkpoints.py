"""Look into a skorch checkpoint before a fit, so that the fit can resume the checkpoint's run."""

from skorch import NeuralNet
from skorch.callbacks import Callback, LoadInitState
from skorch.history import History

from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.layout import Layout
from riemattn.model.model import make_cleaner
from riemattn.model.plan import Plan
from riemattn.saving.files import is_on_disk, read
from riemattn.saving.record import Record
from riemattn.saving.runs import earlier_choices
from riemattn.saving.settings import open_record


def as_run_began(
    plan: Plan, callbacks: list[tuple[str, Callback]], cls: type
) -> tuple[Plan, Cleaner | None]:
    """Give the choices and the cleaner of the checkpoint that this fit is about to resume, if any.

    Its run may have begun under a release with other defaults. ``cls`` is the estimator's class.
    """
    for _, callback in callbacks:
        if isinstance(callback, LoadInitState) and (record := _peek(callback, cls)):
            # Older files lack the pass band and the positions.
            saved, layout = Layout(**record.layout), plan.layout
            if saved._replace(band=layout.band, ch_locs=layout.ch_locs) != layout:
                break  # Loading it will say so.
            plan = plan.override(**earlier_choices(record, cls, plan.requested))
            return plan, make_cleaner(plan).for_layout(plan.layout).from_state(record.cleaning)
    return plan, None


def _peek(callback: LoadInitState, cls: type) -> Record | None:
    checkpoint = unwrapped(callback.checkpoint)
    history = History.from_file(checkpoint.f_history_) if is_on_disk(checkpoint.f_history_) else []
    # The names of the files may hold the epoch, which the history tells.
    holder = NeuralNet(module=None, criterion=None, history=History(history))
    try:
        source = checkpoint.get_formatted_files(holder)["f_params"]
    except (IndexError, KeyError):  # There is no epoch to name yet.
        return None
    return open_record(read(source), cls, callback.use_safetensors) if is_on_disk(source) else None


def unwrapped(checkpoint: Callback) -> Callback:
    """Give the ``Checkpoint`` itself, which a ``TrainEndCheckpoint`` holds."""
    if hasattr(checkpoint, "get_formatted_files"):
        return checkpoint
    return checkpoint.initialize().checkpoint_
