import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.geometry.mean import gmean
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, Covariances, Recenter, WindowedClassifier
from tests.estimators.zoo import as_epochs, data

X = np.concatenate([data(20)[0], 50 * data(20, random_state=1)[0]])
MATRICES = Covariances().transform(X)
GROUPS = np.repeat(["a", "b"], 20)


@pytest.mark.parametrize(("given", "metric"), [(X, "euclid"), (MATRICES, "riemann")])
def test_each_group_is_centred_on_the_identity(given, metric):
    recentred = Recenter().fit_transform(given, groups=GROUPS)
    matrices = Covariances().transform(recentred) if given is X else recentred
    for group in np.split(matrices, 2):
        assert_allclose(gmean(group, metric=metric), np.eye(4), atol=1e-6)
    assert_allclose(Recenter().fit_transform(given, subjects=GROUPS), recentred)
    assert_allclose(Recenter().fit(given[:20]).transform(given[20:]), recentred[20:])


@pytest.mark.parametrize("given", [X, MATRICES])
def test_few_trials_use_the_fitted_reference(given):
    own = Recenter().fit_transform(given[20:])
    assert_allclose(Recenter().fit(given[20:]).transform(given[20:23]), own[:3])
    with_target = Recenter().fit(given[:20], X_target_unlabeled=X[20:])
    assert_allclose(with_target.transform(given[20:23]), own[:3])


def test_a_target_of_another_shape_is_pointed_out():
    with pytest.warns(UserWarning, match="transform_input"):
        Recenter().fit(MATRICES[:, :3, :3], X_target_unlabeled=X)


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
@pytest.mark.parametrize("trials", [X - X.mean(1, keepdims=True), X[..., :3], 0 * X])
def test_lost_rank_is_not_amplified(trials, metric):
    assert np.abs(Recenter(metric).fit_transform(Covariances().transform(trials[:20]))).max() < 100


def test_a_reference_from_a_target_holds_for_any_number_of_trials():
    fixed = Recenter().fit(X[:20], X_target_unlabeled=X[20:30])
    assert_allclose(fixed.transform(X[20:])[:10], Recenter().fit_transform(X[20:30]))


def test_each_epochs_of_a_list_is_a_group_and_keeps_its_rate():
    runs, labels = [as_epochs(X[:20]), as_epochs(X[20:])], np.arange(40) % 2
    assert_allclose(Recenter().fit_transform(runs), Recenter().fit_transform(X, groups=GROUPS))
    assert make_pipeline(Recenter(), ClassicalClassifier()).fit(runs, labels)[-1].sfreq_ == 64
    assert (
        ClassicalClassifier().fit(Recenter().fit_transform(runs)[..., ::2], labels).sfreq_ is None
    )


def test_a_single_trial_beside_several_training_groups_is_mentioned():
    with pytest.warns(UserWarning, match="min_trials"):
        Recenter().fit(X, groups=GROUPS).transform(X[:1])


@config_context(enable_metadata_routing=True)
@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_routed_groups_arrive_and_a_target_that_bypassed_it_is_not_used():
    trials, labels = X / X.std(), np.arange(40) % 2
    pipeline = make_pipeline(Recenter(), ClassicalClassifier())
    target = {"X_target_labeled": trials[30:], "y_target_labeled": labels[30:]}
    with pytest.warns(UserWarning, match="not been through Recenter"):
        pipeline.fit(trials[:30], labels[:30], groups=GROUPS[:30], **target)
    assert pipeline[0].n_groups_ == 2


def test_in_a_windowed_estimator_a_recording_does_not_depend_on_the_others():
    fitted = make_pipeline(Recenter(), ClassicalClassifier(sfreq=64)).fit(*data(20))
    model = WindowedClassifier.from_fitted(fitted, sfreq=64)
    own, other = np.hstack(X[:20]), np.hstack(X[20:])
    assert_allclose(*(model.predict_windows(each)[0].outputs for each in ([own], [own, other])))
