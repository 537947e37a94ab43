"""Read a skorch checkpoint at the start of a fit, so that the fit can resume the checkpoint's run.

skorch's ``LoadInitState`` loads a checkpoint only when training begins. By then ``NetworkEstimator`` has
cleaned the trials and built the network, so it reads what those steps need from here first.
"""

from skorch import NeuralNet
from skorch.callbacks import Callback, LoadInitState
from skorch.history import History

from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.layout import Layout
from riemattn.model.model import make_cleaner
from riemattn.model.plan import Plan
from riemattn.saving.files import is_on_disk, read
from riemattn.saving.record import Record
from riemattn.saving.resuming import earlier_choices
from riemattn.saving.settings import open_record


def resumed_plan_and_cleaner(
    plan: Plan, callbacks: list[tuple[str, Callback]], cls: type
) -> tuple[Plan, Cleaner | None]:
    """Return the plan and the fitted cleaner with which the run that this fit resumes began.

    That run may have had other defaults, so its values replace the settings that both runs left at their
    defaults. If there is no checkpoint to resume, this returns ``plan`` unchanged and None. ``cls`` is
    the estimator's class.
    """
    for _, callback in callbacks:
        if isinstance(callback, LoadInitState) and (record := _read_checkpoint(callback, cls)):
            saved, layout = Layout(**record.layout), plan.layout
            # The pass band and the positions are not compared, as the saved file may lack them.
            if saved._replace(band=layout.band, ch_locs=layout.ch_locs) != layout:
                break  # The trials differ, which is reported when the checkpoint is loaded.
            plan = plan.override(**earlier_choices(record, cls, plan.requested))
            return plan, make_cleaner(plan).for_layout(plan.layout).from_state(record.cleaning)
    return plan, None


def _read_checkpoint(callback: LoadInitState, cls: type) -> Record | None:
    """Read the record that ``callback`` is going to load, or return None if there is no such file."""
    checkpoint = unwrap_checkpoint(callback.checkpoint)
    history = History.from_file(checkpoint.f_history_) if is_on_disk(checkpoint.f_history_) else []
    # The file names may contain the epoch, which skorch reads from the history of a net.
    stand_in = NeuralNet(module=None, criterion=None, history=History(history))
    try:
        source = checkpoint.get_formatted_files(stand_in)["f_params"]
    except (IndexError, KeyError):  # The history has no epoch to put in the names yet.
        return None
    return open_record(read(source), cls, callback.use_safetensors) if is_on_disk(source) else None


def unwrap_checkpoint(checkpoint: Callback) -> Callback:
    """Return the ``Checkpoint`` inside a ``TrainEndCheckpoint``, or the argument if it is one already."""
    if hasattr(checkpoint, "get_formatted_files"):
        return checkpoint
    return checkpoint.initialize().checkpoint_
