"""Detect and remove drift, mains hum, lost packets, faulty electrodes and bursts, trial by trial.

A "remedy" is one cleaning step. ``cleaner`` has the public transformer, ``learning`` fits the remedies,
and ``remedies`` applies them in order. The steps themselves are in ``gaps``, ``hum``, ``drift``,
``channels`` and ``bursts``.
"""
