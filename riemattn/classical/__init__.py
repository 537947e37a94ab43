"""The parts of a model that are solved in closed form rather than trained. All of it is private.

The *classical decoders* are linear models on fixed features: band power, the waveform, class templates and
spectral lines. Start reading at ``decoders``, which is what a model holds. The package also computes the
spatial patterns, the statistical tests behind the ``"auto"`` settings, and the corrections of ``adapt``.
"""
