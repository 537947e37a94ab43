"""What people really pass is read correctly, or its fault is named. Reading is shared by all."""

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from skorch.helper import predefined_split
from torch.utils.data import TensorDataset

from riemattn import (
    CorrelationMatrices,
    Covariances,
    FilterBank,
    FilterBankDE,
    PCARankReducer,
    Recenter,
    TangentSpace,
)
from tests.estimators.zoo import (
    SFREQ,
    clean_output,
    data,
    each_preparation,
    make,
    output,
)

X, y = data()
NAME, NAMES = "MAttClassifier", ["Fp1", "Cz", "C3", "C4"]
TRANSFORMERS = [Covariances(), FilterBank(sfreq=SFREQ), FilterBankDE(sfreq=SFREQ), Recenter()]
every_reader = pytest.mark.parametrize("reader", [make(NAME), *TRANSFORMERS], ids=type)


def as_epochs(trials=X, codes=y, names="ab", types="eeg", **options):
    events = np.c_[np.arange(len(codes)) * 400, 0 * codes, codes + 1]
    event_id = {name: code for code, name in enumerate(names, 1)}
    info = mne.create_info(NAMES, SFREQ, types)
    return mne.EpochsArray(trials, info, events, event_id=event_id, **options)


def apply(fitted, given):
    return fitted.transform(given) if hasattr(fitted, "transform") else output(fitted, given)


@each_preparation
@pytest.mark.parametrize("axis", [1, 3])
def test_an_axis_of_one_is_no_band(name, axis):
    given = np.expand_dims(X, axis)
    assert_array_equal(output(make(name).fit(given, y), given), clean_output(name))


@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=type)
@pytest.mark.parametrize("axis", [1, 3])
def test_nor_is_it_to_a_transformer(transformer, axis):
    result = clone(transformer).fit_transform(np.expand_dims(X, axis).copy())
    assert_array_equal(result.squeeze(), clone(transformer).fit_transform(X))


def test_one_band_or_one_channel_from_a_filter_bank_keeps_its_axis():
    for bands, given, shape in [([(8, 13)], X, (1, 4, 4)), ("auto", X[:, :1], (4, 1, 1))]:
        pipeline = make_pipeline(FilterBank(bands, sfreq=SFREQ), Covariances())
        assert pipeline.fit_transform(given).shape[1:] == shape


class Windows(torch.utils.data.Dataset):
    """As braindecode's: a trial, its label and its place in the recording."""

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return X[index], int(y[index]), [index, 0, 96]


@pytest.mark.parametrize("dataset", [TensorDataset(torch.tensor(X), torch.tensor(y)), Windows()])
def test_a_dataset_brings_its_labels(dataset):
    fitted = make(NAME, train_split=predefined_split(dataset), restore_best=False).fit(dataset)
    assert_array_equal(fitted.predict_proba(dataset), clean_output(NAME))
    assert fitted.history[-1, "valid_acc"] == fitted.score(dataset) == fitted.score(X, y)
    assert_array_equal(Covariances().fit_transform(dataset), Covariances().transform(X))
    assert cross_val_score(make(NAME), dataset, cv=2, error_score="raise").mean() > 0.8


def test_labels_come_from_the_events_by_name():
    parts = [as_epochs(X[:12], y[:12]), as_epochs(X[12:], 1 - y[12:], names="ba")]
    fitted = make(NAME).fit(parts)
    assert fitted.classes_.tolist() == ["a", "b"]
    assert_array_equal(fitted.predict_proba(X), clean_output(NAME))
    make(NAME).fit(parts, y)
    with pytest.warns(UserWarning, match="`event_id`"):
        make(NAME).fit(parts, np.concatenate([part.events[:, 2] for part in parts]))


@every_reader
def test_channel_names_as_another_file_spells_them(reader):
    fitted = clone(reader).fit(as_epochs(), y)
    dotted = as_epochs().rename_channels(lambda name: name.upper() + ".")
    assert_array_equal(
        apply(fitted, dotted.reorder_channels(dotted.ch_names[::-1])), apply(fitted, X)
    )
    with pytest.raises(ValueError, match="'Fp1' is ambiguous"):
        apply(fitted, dotted.rename_channels({"CZ.": "fp1"}))


@every_reader
def test_another_window_or_unit_is_pointed_out(reader):
    fitted = clone(reader).fit(as_epochs(), y)
    with pytest.warns(UserWarning, match="`tmin`=-0.5"):
        apply(fitted, as_epochs(tmin=-0.5))
    with pytest.warns(UserWarning, match="`tmin` from -0.5 to 0"):
        apply(fitted, [as_epochs(), as_epochs(tmin=-0.5)])
    with pytest.warns(UserWarning, match="unit"):
        apply(fitted, 1e6 * X[:3])


def test_matrices_in_another_unit_are_pointed_out_where_that_matters():
    matrices = Covariances().transform(X)
    with pytest.warns(UserWarning, match="unit"):
        TangentSpace().fit(matrices).transform(1e12 * matrices)
    for unit_free in (TangentSpace("olm"), Recenter()):
        unit_free.fit(matrices).transform(1e12 * matrices)
    CorrelationMatrices().fit(X).transform(1e6 * X)


@every_reader
def test_axes_in_another_order(reader):
    with pytest.warns(UserWarning, match="swapaxes"):
        clone(reader).fit(data(24, 8, 96)[0].swapaxes(1, 2), y)
    with pytest.raises((UserWarning, ValueError), match="moveaxis"):  # A transformer only warns.
        clone(reader).fit(np.moveaxis(X[..., :20], 0, -1), y)


@pytest.mark.parametrize("shape", [(24, 128, 32), (8, 64, 8), (200, 32, 16)])
@pytest.mark.parametrize("spread", [0, 3])
def test_short_trials_of_many_channels_raise_no_suspicion(shape, spread):
    places = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, shape[1]))
    leakage = np.exp(-np.abs(places - places[:, None]) / (spread + 1e-9))
    Covariances().fit(leakage @ data(*shape)[0])


@pytest.mark.parametrize(
    ("given", "labels", "message"),
    [
        (X, np.eye(2)[y], "one-hot.*argmax"),
        ([*X[:-1], X[-1, :, :50]], y, r"differ in length.*\(4, 50\)"),
        (as_epochs().compute_tfr("morlet", [10], n_cycles=2), y, "time-frequency"),
    ],
)
def test_refusals_name_the_cause(given, labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(NAME).fit(given, labels)


@pytest.mark.parametrize(
    "front",
    [
        [Covariances()],
        [Covariances("oas"), PCARankReducer(0.99)],
        [FilterBank([(8, 15), (15, 20)]), Covariances("lwf")],
    ],
)
def test_sensors_of_two_kinds(front):
    X, y = data(80)
    mixed = as_epochs(X * np.array([1e-8, 1e-8, 1, 1])[:, None], y, types=["mag"] * 2 + ["eeg"] * 2)
    pipeline = clone(make_pipeline(*front, TangentSpace(), LogisticRegression()))
    assert pipeline.fit(mixed[:48], y[:48]).score(mixed[48:], y[48:]) > 0.9
    with pytest.raises(ValueError, match="differ in unit"):
        TangentSpace().fit(Covariances().transform(mixed.get_data()))


def test_recentring_sessions_that_each_hold_one_class():
    Recenter().fit(X, y, groups=np.arange(24) // 12)
    with pytest.warns(UserWarning, match="only one class"):
        Recenter().fit_transform(X, y, groups=y)


@pytest.mark.parametrize(("n_classes", "link"), [(2, expit), (3, lambda z: softmax(z, 1)[:, -1])])
def test_decision_function(n_classes, link):
    fitted = make(NAME).fit(*data(n_classes=n_classes))
    assert_allclose(link(fitted.decision_function(X)), fitted.predict_proba(X)[:, -1])
    assert fitted.n_features_in_ == Covariances().fit(X).n_features_in_ == 4


def test_flat_features_have_names():
    steps = FilterBank([(8, 13), (13, 30)]), Covariances(), TangentSpace()
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    table = pipeline.fit_transform(as_epochs())
    assert table.columns[11] == "band1:ch0*ch1"
    assert pipeline.get_feature_names_out()[11] == "13-30Hz:Fp1*Cz"
    reduced = make_pipeline(*steps[:2], PCARankReducer(2), TangentSpace("olm")).fit(as_epochs())
    assert reduced.get_feature_names_out().tolist() == ["8-13Hz:pc0*pc1", "13-30Hz:pc0*pc1"]
    loud = as_epochs(X * np.array([1, 1, 100, 1])[:, None])
    entropies = FilterBankDE([(8, 13), (20, 30)]).set_output(transform="pandas").fit_transform(loud)
    assert entropies.mean().idxmax().endswith("entropy 8-13Hz:C3")
