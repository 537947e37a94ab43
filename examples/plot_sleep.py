"""
Stage a night
=============

Train SPDTransNet on five simulated nights, and stage a sixth.
"""

import matplotlib.pyplot as plt
from sklearn.metrics import cohen_kappa_score

from riemattn import EpochSequence, SPDTransNetClassifier
from riemattn.datasets import make_nights
from riemattn.plotting import plot_hypnogram

X, y, recording = make_nights(n_nights=6, random_state=0)
sequence, is_test = EpochSequence(X, recording), recording == 5

classifier = SPDTransNetClassifier(sfreq=100, random_state=0).fit(sequence[~is_test], y[~is_test])
predicted = classifier.predict(sequence[is_test])
print(f"Kappa: {cohen_kappa_score(y[is_test], predicted):.2f}")

plot_hypnogram(predicted, y[is_test])
plt.show()
