"""One diagram a model. Blue steps are learned by gradients, and grey ones are not."""

from itertools import product

import matplotlib.pyplot as plt

FIXED, LEARNED = "#e8e8e8", "#cfe3f7"


def draw(*rows: str) -> None:
    """Draw rows of boxes from top to bottom. "|" parts a row, and "*" marks a learned step."""
    figure, axes = plt.subplots(figsize=(4.8, 0.72 * len(rows)), layout="constrained")
    axes.set(xlim=(-1, 1), ylim=(len(rows) - 0.5, -0.5))
    axes.set_axis_off()
    above: list = []
    for depth, row in enumerate(rows):
        steps, boxes = row.split("|"), []
        for place, step in zip([0] if len(steps) == 1 else [-0.5, 0.5], steps, strict=True):
            colour = LEARNED if step.startswith("*") else FIXED
            frame = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": "0.4"}
            boxes.append(
                axes.text(place, depth, step.lstrip("*"), ha="center", va="center", bbox=frame)
            )
        pairs = (
            zip(above, boxes, strict=True) if len(above) == len(boxes) else product(above, boxes)
        )
        for start, end in pairs:
            arrow = {"arrowstyle": "->", "color": "0.3", "shrinkA": 5, "shrinkB": 5}
            axes.annotate("", (0.5, 1), (0.5, 0), xycoords=end, textcoords=start, arrowprops=arrow)
        above = boxes
    figure.set_facecolor("white")


def matt() -> None:
    """Draw MAtt."""
    draw(
        "Trial: channels x samples",
        "*Spatial and temporal filters",
        "One covariance matrix a segment",
        "*Queries, keys and values",
        "Attention between their logarithms",
        "*Linear layer",
    )


def coratt() -> None:
    """Draw CorAtt."""
    draw(
        "Trial: channels x samples",
        "*Spatial and temporal filters",
        "One correlation matrix a segment",
        "Off-log or log-scaled map to a flat space",
        "*Rotations to queries, keys and values",
        "Attention between the segments",
        "*Linear layer",
    )


def bima() -> None:
    """Draw BiMA."""
    draw(
        "Trial: channels x samples",
        "Samples|Complex spectrum",
        "*Channel filter|*Channel filter",
        "*Masked attention|*Masked attention",
        "*Two layers",
    )


def fusion() -> None:
    """Draw the fusion model."""
    draw(
        "Trial: channels x samples",
        "Filter bank",
        "Power in each window|Covariance of each band",
        "*LSTM with attention|*Tangent space, two layers",
        "*Attention between the streams",
        "*Two layers",
    )


def spdtransnet() -> None:
    """Draw SPDTransNet."""
    draw(
        "Consecutive epochs of a night",
        "One covariance a band and window",
        "Whitening by the night, and logarithm",
        "*Transformer within each epoch",
        "*Transformer across the epochs",
        "*Stage of the central epoch",
    )
