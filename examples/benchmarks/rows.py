"""The rows of the papers' tables, from the files in ``doc/papers`` that the manual shows."""

import ast
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import riemattn

TABLES = Path(__file__).resolve().parents[2] / "doc" / "papers"
MODELS = ["MAtt", "CorAtt", "SpatioTemporalFusion", "BiMA", "SPDTransNet"]
SHORT = {"SpatioTemporalFusion": "fusion", "bcic-iv-2a": "2a", "bcic-iv-2b": "2b"}
SHORT |= {"mamem-ii": "mamem", "bci-ern": "ern", "mass-ss3": "mass"}


class Row(NamedTuple):
    """One published figure, and the arguments of ``from_paper`` that give its model."""

    model: str
    title: str
    dataset: str
    seconds: float | None  # Of a trial, where the paper varies that.
    arguments: dict[str, Any]
    published: str
    is_main: bool

    @property
    def name(self) -> str:
        """Such as "MAtt/2a", "CorAtt-olm-2-blocks/ern" or "BiMA-no-mask-1s/nakanishi"."""
        parts = [SHORT.get(self.model, self.model)]
        parts += self.title.lower().split() if self.model == "CorAtt" or not self.is_main else []
        parts += [f"{self.seconds:g}s"] if self.seconds else []
        return f"{'-'.join(parts)}/{SHORT.get(self.dataset, self.dataset)}"

    def estimator(self, **overrides: Any) -> Any:
        """Make the row's estimator."""
        task = "Regressor" if self.dataset == "seed-vig" else "Classifier"
        cls = getattr(riemattn, self.model + task)
        return cls.from_paper(self.dataset, **self.arguments | overrides)


def _read(model: str) -> Iterator[Row]:
    (_, _, *columns), *lines = csv.reader((TABLES / f"{model}.csv").read_text().splitlines())
    for index, (title, code, *figures) in enumerate(lines):
        call: Any = ast.parse(f"call({code.strip('`')})", mode="eval").body
        arguments = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        is_main = index == 0 or list(arguments) == ["variant"]
        for (dataset, *length), figure in zip(map(str.split, columns), figures, strict=True):
            if figure:
                seconds = float(length[0]) if length else None
                yield Row(model, title, dataset, seconds, arguments, figure, is_main)


ROWS = {row.name: row for model in MODELS for row in _read(model)}
