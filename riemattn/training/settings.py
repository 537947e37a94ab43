"""The settings that every network has."""

import numpy as np
import torch

from riemattn.inputs import rules
from riemattn.inputs.rules import AUTO, BOOLEAN, CALLABLE, NONE, Rule, instance, integer, real
from riemattn.inputs.settings import setting

EXPECTED_SFREQ = setting(
    None,
    rules.POSITIVE | NONE,
    "The sampling rate that the other settings were chosen for. A fit at a rate that differs by "
    "over 3 % warns. ``from_paper`` sets it to the paper's.",
    "training",
    off=None,
)
LINEAR_SHARE = setting(
    "auto",
    real(0, 1, "[]") | AUTO,
    "The share of the output that comes from the classical decoders, which are solved in closed "
    'form; see :ref:`linear-path`. "auto" is a constant of the model, from 0.4 to 0.85.',
    off=0.0,
)
UNIFORM_ATTENTION = setting(
    False,
    rules.BOOLEAN,
    "Whether to replace the attention weights by equal ones, as a control. The parameters, their "
    "first values, the masks and the training stay as they are. See :doc:`/comparing`.",
    off=False,
)
LR = setting(3e-3, rules.POSITIVE, "The learning rate, at its peak.", "training")
LR_SCHEDULE = setting(
    "auto",
    rules.one_of("auto", "one-cycle", "constant") | real(0, 1, "(]"),
    'How the rate changes; a number multiplies it after each epoch. "auto" is one cycle, '
    "unless a skorch ``LRScheduler`` is among the callbacks.",
    "training",
)
MAX_EPOCHS = setting(
    "auto",
    integer(0) | AUTO,
    'Passes over the trials. "auto" spends 200 to 500 steps, by the model, and at least 10 '
    "passes. MAtt, CorAtt and BiMA spend more steps on over 1,000 trials, and the fusion model "
    "fewer on under 100.",
    "training",
)
BATCH_SIZE = setting(
    32,
    integer(1) | Rule("-1", lambda value: isinstance(value, int) and value == -1),
    "The most trials in a step; -1 for all. The batches of an epoch are evened out.",
    "training",
)
WEIGHT_DECAY = setting(0.05, real(0), "The optimizer's weight decay.", "training")
VALIDATION_FRACTION = setting(
    "auto",
    rules.FRACTION | AUTO,
    'The fraction of the trials set aside to monitor training. "auto" is none, or an eighth if a '
    "callback such as ``EarlyStopping`` needs some.",
    "training",
)
RESTORE_BEST = setting(
    True,
    BOOLEAN,
    "With validation trials, end with the weights of the best epoch. An ``EarlyStopping`` "
    "decides that by its own ``load_best`` instead.",
    "training",
)
AUGMENT = setting(
    None,
    CALLABLE | NONE,
    "Called as ``augment(X, y)`` on each training batch of MAtt, CorAtt or BiMA, to return X or "
    "(X, y), as braindecode's transforms do. See :ref:`augmentation`.",
    "session",
    off=None,
)
OPTIMIZER = setting(torch.optim.AdamW, CALLABLE, "The class of the optimizer.", "session")
TRAIN_SPLIT = setting(
    None,
    CALLABLE | NONE | Rule("False", lambda value: value is False),
    "A skorch splitter, such as ``ValidSplit``, to use instead of ``validation_fraction``.",
    "session",
)
CALLBACKS = setting(None, instance("list", list) | NONE, "skorch callbacks.", "session")
WARM_START = setting(
    False, BOOLEAN, "Whether ``fit`` continues from the fitted weights.", "session"
)
RANDOM_STATE = setting(
    None,
    integer(0) | instance("RandomState", np.random.RandomState, np.random.Generator) | NONE,
    "Seeds every random choice. The global generators are neither read nor changed.",
    "session",
)
DEVICE = setting(
    "auto",
    instance("str or torch.device", str, torch.device),
    '"auto" is CUDA where there is one.',
    "session",
)
VERBOSE = setting(
    0,
    integer(0) | BOOLEAN,
    "1 shows a progress bar, and 2 skorch's table of epochs.",
    "session",
)
