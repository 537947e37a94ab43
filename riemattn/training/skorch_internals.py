"""All that we need of skorch beyond its public hooks. Because of it, its version has an upper bound."""

from skorch import NeuralNet


def build_module(net: NeuralNet) -> None:
    """Run ``initialize_module``, and register what it makes.

    The public ``initialize`` would reset the callbacks too, which the plan has consulted by then.
    """
    net._initialize_module()


def build_optimizer(net: NeuralNet) -> None:
    """Renew the criterion and the optimizer. skorch's ``set_params`` would renew the module too."""
    net._initialize_criterion()._initialize_optimizer()


def named_callbacks(net: NeuralNet) -> list[tuple[str, object]]:
    """List the callbacks by the names that ``callbacks__*`` may use, with those that it disables."""
    return list(net._uniquely_named_callbacks())


def set_training(net: NeuralNet, training: bool) -> None:
    """Set the mode of the modules, if it changes. skorch would walk every layer in every step."""
    if net.module_.training != training:
        NeuralNet._set_training(net, training)
