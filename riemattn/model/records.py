"""Convert a fitted ``Model`` to the ``Record`` that is saved, and back.

The estimators use this for ``save_params``, ``load_params`` and pickling.
"""

from dataclasses import replace
from typing import Any

from riemattn.classical.decoders import Decoders
from riemattn.classical.patterns import Components
from riemattn.inputs.layout import Layout
from riemattn.inputs.tasks import Task
from riemattn.inputs.totals import RunningTotals
from riemattn.model.calibration import Calibration
from riemattn.model.model import Model, make_cleaner
from riemattn.model.plan import Plan
from riemattn.model.provenance import Provenance
from riemattn.model.recipe import Recipe
from riemattn.preparation.alignment import Alignment
from riemattn.saving.record import Record

# For each fitted part of a `Model`, the field of `Record` in which it is saved.
RECORD_FIELDS = {
    "cleaner": "cleaning",
    "preparation": "statistics",
    "totals": "totals",
    "provenance": "provenance",
    "decoders": "classical",
    "components": "components",
    "alignment": "alignment",
    "calibration": "calibration",
}


def model_to_record(model: Model, defaults: list[str]) -> Record:
    """Return a model as plain values and arrays. ``defaults`` names the settings left at their defaults."""
    plan = model.plan
    parts = {field: getattr(model, name) for name, field in RECORD_FIELDS.items()}
    return Record(
        estimator=plan.name,
        requested=dict(plan.requested),
        defaults=defaults,
        settings=dict(plan.values),
        layout=plan.layout._asdict(),
        coding=vars(plan.task),
        seed=plan.seed,
        **{field: part.get_state() for field, part in parts.items() if part is not None},
    )


def model_from_record(record: Record, recipe: Recipe, task_type: type[Task]) -> Model:
    """Rebuild a model from the result of :func:`model_to_record`."""
    layout, task = Layout(**record.layout), task_type(**record.coding)
    plan: Plan = Plan(
        record.estimator, layout, task, record.seed, record.requested, record.settings
    )
    cleaner, preparation = make_cleaner(plan).for_layout(layout), recipe.preparation(plan)
    # The cleaner and the preparation need their settings, so they restore into instances.
    restorers: dict[str, Any] = {
        "cleaner": cleaner,
        "preparation": preparation,
        "totals": RunningTotals,
        "provenance": Provenance,
        "decoders": Decoders,
        "components": Components,
        "alignment": Alignment,
        "calibration": Calibration,
    }
    parts = {
        name: restorers[name].from_state(saved)
        for name, field in RECORD_FIELDS.items()
        if (saved := getattr(record, field)) is not None
    }
    unfitted = Model(recipe, plan, cleaner, preparation, RunningTotals(), Provenance())
    return replace(unfitted, **parts)
