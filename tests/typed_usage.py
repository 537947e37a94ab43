"""What a type checker sees of the settings. mypy reads this, and fails on an ignore that is unused."""

from riemattn import CorAttRegressor, MAttClassifier, SpatioTemporalFusionRegressor

MAttClassifier(n_segments="auto", n_filters=8, lr=0.1, class_weight="balanced")
SpatioTemporalFusionRegressor(bounded=True)
CorAttRegressor(n_blocks="two")  # type: ignore[arg-type]
MAttClassifier(n_segments="three")  # type: ignore[arg-type]
MAttClassifier(lr="fast")  # type: ignore[arg-type]
MAttClassifier(optimizer__eps=1e-6)
