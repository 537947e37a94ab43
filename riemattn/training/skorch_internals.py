"""The private methods of skorch that ``NetworkEstimator`` calls, each with the reason for it.

Private methods may change in any release, which is why our requirement on skorch has an upper bound.
"""

from skorch import NeuralNet


def build_module(net: NeuralNet) -> None:
    """Run ``initialize_module``, and register the new module with skorch.

    The public ``initialize`` would also reset the callbacks, which the fit has already consulted to
    resolve its "auto" settings.
    """
    net._initialize_module()


def build_optimizer(net: NeuralNet) -> None:
    """Build a new criterion and a new optimizer, and keep the module.

    The public route, skorch's ``set_params``, would rebuild the module too.
    """
    net._initialize_criterion()._initialize_optimizer()


def named_callbacks(net: NeuralNet) -> list[tuple[str, object]]:
    """Return every callback with the name by which ``callbacks__<name>`` refers to it.

    Unlike the public ``callbacks_``, this includes callbacks that such a setting has disabled.
    """
    return list(net._uniquely_named_callbacks())


def set_training(net: NeuralNet, training: bool) -> None:
    """Put the modules in training or evaluation mode, unless the network is in that mode already.

    skorch would visit every layer in every step.
    """
    if net.module_.training != training:
        NeuralNet._set_training(net, training)
