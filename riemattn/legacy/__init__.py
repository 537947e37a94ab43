"""Code that exists only to support the saved files, modules and arguments of earlier releases. Private.

``migrations`` converts what an earlier format stored in another form. What it did not store at all needs no
migration, because the field has a default. These are the fields that older files lack:

=======================  ==========================================================================
Saved in                 Lacks
=======================  ==========================================================================
Format 3 and before      The means and the mean weight of ``RunningTotals``; the ``weights`` and
(release 0.1.0)          ``scores`` of ``Ensemble``; ``Provenance``, whose defaults stand for such
                         a file; ``signature``, ``bridges_gaps``, ``offsets`` and ``findings`` of
                         ``Remedies``.
Format 4 and before      The ``checksums`` and ``first_checksums`` of ``RunningTotals``, and the
(release 0.2.0)          ``memory`` of ``Decoders``.
Format 5 and before      The two variances of ``RunningTotals``, ``Alignment.label_mean``, and the
(release 0.3.0)          layers of a user's own module.
Various older formats    The pass band and the channel positions of ``Layout``; ``tmin_``,
                         ``band_``, ``amplitude_`` and ``kind_gains_`` of a transformer;
                         ``has_target_`` and ``n_groups_`` of ``Recenter``.
=======================  ==========================================================================

Three fields are set only by older files. ``Provenance.adaptations`` lists the calls of ``adapt`` that
changed the weights, up to format 4. ``Provenance.prior_share`` was set up to format 5, and a windowed
estimator of those formats has ``applies_projectors_=False``.

Older pickles look for ``BandPower``, ``Templates``, ``Waveform`` and ``ClassicalPath`` in ``nn.classical``,
and for ``LinearPath`` in ``nn.linear_path``. ``nn.compatibility`` gives the networks their old methods.
"""
