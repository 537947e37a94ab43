"""The settings that every estimator with a network has: their defaults, checks and descriptions.

``NetworkEstimator`` declares each as an attribute, and the descriptions become part of every such
estimator's docstring. See ``inputs.settings`` for the scopes "training" and "session".
"""

import numpy as np
import torch

from riemattn.inputs import rules
from riemattn.inputs.rules import AUTO, BOOLEAN, CALLABLE, NONE, Rule, instance, integer, real
from riemattn.inputs.settings import setting

EXPECTED_SFREQ = setting(
    None,
    rules.POSITIVE | NONE,
    "The sampling rate in Hz that the other settings were chosen for. ``fit`` warns if the rate "
    "of the data differs from it by more than 3 %. ``from_paper`` sets it to the rate that the "
    "paper used.",
    "training",
    off=None,
)
LINEAR_SHARE = setting(
    "auto",
    real(0, 1, "[]") | AUTO,
    "The weight of the classical decoders in the output; the network gets the rest. The decoders "
    'are fitted in closed form, separately from the network. "auto" is from 0.4 to 0.85. It '
    "depends on the model, on the kind of response that MAtt and CorAtt detect, and for "
    "SPDTransNet on whether X is an :class:`EpochSequence`. See :ref:`linear-path`.",
    off=0.0,
)
UNIFORM_ATTENTION = setting(
    False,
    rules.BOOLEAN,
    "Whether to replace the attention weights by equal weights, as a control that shows what "
    "attention adds. The parameters, their initial values, the masks and the training stay the "
    "same. See :doc:`/comparing`.",
    off=False,
)
LR = setting(3e-3, rules.POSITIVE, "The learning rate at the peak of ``lr_schedule``.", "training")
LR_SCHEDULE = setting(
    "auto",
    rules.one_of("auto", "one-cycle", "constant") | real(0, 1, "(]"),
    'How the learning rate changes during training. "one-cycle" raises it to ``lr`` over the '
    "first 30 % of the steps, and then lowers it to zero. A number multiplies the rate after each "
    'epoch. "auto" is "one-cycle", unless a skorch ``LRScheduler`` among the callbacks sets the '
    "rate.",
    "training",
)
MAX_EPOCHS = setting(
    "auto",
    integer(0) | AUTO,
    'The number of passes over the training trials. "auto" is enough passes for 200 to 500 '
    "gradient steps, depending on the model, and at least 10 passes. MAtt, CorAtt and BiMA take "
    "more steps if there are over 1,000 trials, and the fusion model takes fewer if there are "
    "under 100.",
    "training",
)
BATCH_SIZE = setting(
    32,
    integer(1) | Rule("-1", lambda value: isinstance(value, int) and value == -1),
    "The largest number of trials in a batch, or -1 for all the trials. The trials are spread "
    "evenly over the batches of an epoch, so a batch may be smaller.",
    "training",
)
WEIGHT_DECAY = setting(0.05, real(0), "The optimizer's weight decay.", "training")
VALIDATION_FRACTION = setting(
    "auto",
    rules.FRACTION | AUTO,
    "The fraction of the trials that is set aside to monitor training. Where possible, whole "
    '``groups`` are set aside. "auto" is 0, or an eighth if a callback such as ``EarlyStopping`` '
    "needs validation trials, or if SPDTransNet is given eight or more recordings.",
    "training",
)
RESTORE_BEST = setting(
    True,
    BOOLEAN,
    "Whether to end with the weights of the training epoch that did best on the validation "
    "trials, if there are any. If an ``EarlyStopping`` is among the callbacks, its ``load_best`` "
    "decides this instead.",
    "training",
)
AUGMENT = setting(
    None,
    CALLABLE | NONE,
    "A function for data augmentation. It is called as ``augment(X, y)`` on each training batch, "
    "and returns X or (X, y), as braindecode's transforms do. It needs a network that reads "
    "signals: MAtt, CorAtt, BiMA or your own. See :ref:`augmentation`.",
    "session",
    off=None,
)
OPTIMIZER = setting(
    torch.optim.AdamW,
    CALLABLE,
    "The class of the torch optimizer. Pass further arguments to it as ``optimizer__*``.",
    "session",
)
TRAIN_SPLIT = setting(
    None,
    CALLABLE | NONE | Rule("False", lambda value: value is False),
    "A skorch splitter, such as ``ValidSplit``, to use instead of ``validation_fraction``.",
    "session",
)
CALLBACKS = setting(
    None,
    instance("list", list) | NONE,
    "skorch callbacks to run during training, in addition to the built-in ones.",
    "session",
)
WARM_START = setting(
    False,
    BOOLEAN,
    "Whether a further call of ``fit`` continues from the fitted model, as ``partial_fit`` does, "
    "instead of starting afresh.",
    "session",
)
RANDOM_STATE = setting(
    None,
    integer(0) | instance("RandomState", np.random.RandomState, np.random.Generator) | NONE,
    "The seed of every random choice that the estimator makes. Those choices neither depend on "
    "the global random states of NumPy and torch nor change them.",
    "session",
)
DEVICE = setting(
    "auto",
    instance("str or torch.device", str, torch.device),
    'The device that the network runs on: "cpu", "cuda" or "cuda:N". "auto" is CUDA if a working '
    "GPU is available, and otherwise the CPU.",
    "session",
)
VERBOSE = setting(
    0,
    integer(0) | BOOLEAN,
    "0 shows nothing during training, 1 a progress bar, and 2 skorch's table of epochs.",
    "session",
)
