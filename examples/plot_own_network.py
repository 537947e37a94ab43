"""
A network of your own
=====================

This tutorial builds a variant of MAtt with up to two attention blocks, tunes it, and sets it beside
the package's own estimators.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.model_selection import GridSearchCV

from riemattn import ClassicalClassifier, MAttClassifier, NetworkClassifier, nn
from riemattn.datasets import make_trials

X, y = make_trials(240, snr=0.4, random_state=0)
train, test = (X[:160], y[:160]), (X[160:], y[160:])

# %%
# The network
# -----------
# Matrices go into each block and come out of it, so the blocks stack. The estimator passes
# ``n_channels`` and ``n_outputs``.


class StackedMAtt(torch.nn.Sequential):
    """MAtt with several attention blocks."""

    def __init__(self, n_channels: int, n_outputs: int, depth: int = 2, size: int = 8) -> None:
        super().__init__(
            nn.FrontEnd(n_channels, n_channels, size, kernel_size=17, n_segments=3),
            nn.TraceNorm(ridge=1e-3),
            *(nn.SPDAttention(size, size, residual=0.5) for _ in range(depth)),
            nn.TangentVectors(),
            torch.nn.Flatten(),
            torch.nn.LazyLinear(n_outputs),
        )


# %%
# Tune it
# -------
# ``module__depth`` reaches the constructor. The search sees only the training trials.

own = NetworkClassifier(StackedMAtt, max_epochs=30, lr=0.01, random_state=0)
search = GridSearchCV(own, {"module__depth": [1, 2]}, cv=2).fit(*train)
print(search.best_params_)

# %%
# Compare like with like
# ----------------------
# Most of a default MAtt's answer comes from its classical decoders. The fair rival of your network is
# MAtt's network alone, with ``linear_share=0``.

rivals = {
    "MAtt's network": MAttClassifier(sfreq=128, linear_share=0, random_state=0),
    "MAtt": MAttClassifier(sfreq=128, random_state=0),
    "Classical": ClassicalClassifier(sfreq=128),
}
scores = {"Your network": search.score(*test)}
scores |= {name: model.fit(*train).score(*test) for name, model in rivals.items()}
for name, score in scores.items():
    print(f"{name}: accuracy {score:.2f}")

figure, panel = plt.subplots(figsize=(6, 2.5), layout="constrained")
panel.barh(list(scores), list(scores.values()))
panel.set(xlabel="Accuracy on the test trials", xlim=(0.5, 1))
plt.show()
