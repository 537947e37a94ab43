"""From a fitted model to the record that is saved, and back."""

from collections.abc import Collection

from riemattn.base.estimator import Estimator
from riemattn.classical.decoders import Decoders
from riemattn.classical.patterns import Components
from riemattn.inputs.layout import Layout
from riemattn.inputs.totals import RunningTotals
from riemattn.model.calibration import Calibration
from riemattn.model.model import Model, cleaner_of
from riemattn.model.plan import Plan
from riemattn.model.provenance import Provenance
from riemattn.preparation.alignment import Alignment
from riemattn.saving.archive import from_bytes
from riemattn.saving.record import Record
from riemattn.saving.settings import at_default, completed


def record_of(estimator: Estimator) -> Record:
    """Give the plain values and arrays of a fitted estimator, but for a network's weights."""
    model, plan = estimator.model_, estimator.model_.plan
    return Record(
        estimator=plan.name,
        requested=dict(plan.requested),
        defaults=at_default(type(estimator), plan.requested),
        settings=dict(plan.values),
        layout=plan.layout._asdict(),
        coding=vars(plan.task),
        seed=plan.seed,
        statistics=model.preparation.saved(),
        cleaning=model.cleaner.saved(),
        totals=vars(model.totals),
        provenance=vars(model.provenance),
        classical=model.decoders.saved() if model.decoders else None,
        components=model.components._asdict() if model.components else None,
        alignment=vars(model.alignment) if model.alignment else None,
        calibration=model.calibration.saved() if model.calibration else None,
    )


def opened(content: bytes, estimator: Estimator, use_safetensors: bool = False) -> Record:
    """Read the record in a file, if it is one for this estimator."""
    return completed(from_bytes(content, use_safetensors), type(estimator))


def model_of(record: Record, estimator: Estimator) -> Model:
    """Undo :func:`record_of`."""
    recipe, layout, task = (
        estimator._recipe,
        Layout(**record.layout),
        estimator._task(**record.coding),
    )
    plan: Plan = Plan(
        record.estimator, layout, task, record.seed, record.requested, record.settings
    )
    preparation = recipe.preparation(plan)
    preparation.restore(record.statistics)
    return Model(
        recipe,
        plan,
        cleaner_of(plan).restore(record.cleaning, layout),
        preparation,
        RunningTotals(**record.totals),
        Provenance(**record.provenance),
        Decoders.restored(record.classical) if record.classical else None,
        Components(**record.components) if record.components else None,
        Alignment(**record.alignment) if record.alignment else None,
        Calibration.restored(record.calibration) if record.calibration else None,
    )


def pickled_attributes(estimator: Estimator, made_again: Collection[str]) -> dict[str, object]:
    """Give what an estimator holds beside its settings and our fitted parts, such as a subclass's own."""
    ours = {*made_again, *estimator.get_params(deep=False)}
    if "model_" in vars(estimator):
        ours |= estimator._attributes_of(estimator.model_).keys()
    return {name: value for name, value in vars(estimator).items() if name not in ours}
