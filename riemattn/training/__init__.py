"""Training with skorch's loop: our batches, loss, optimizer handling and callbacks.

The package is private and knows no particular model. Its main caller is ``riemattn.base.network``.
"""
