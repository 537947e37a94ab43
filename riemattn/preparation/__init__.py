"""The ways from trials to a network's tensors, behind one interface. Private."""
