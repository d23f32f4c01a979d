"""Any model as a scikit-learn estimator of windows, for `cross_val_score`, searches and MOABB."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from decoders.estimators.base import WindowEstimator
from features.arrays import Array
from features.errors import InputError


class WindowClassifier(ClassifierMixin, WindowEstimator):
    """Any model as a scikit-learn classifier of windows, for `cross_val_score`, searches and MOABB.

    It takes (windows, channels, samples) in µV, MNE Epochs, or a list of Epochs, which is what
    scikit-learn's splits make of them. An array whose SD in `fit` is below 0.001 is taken for
    volts, and below 10⁻⁹ for tesla.

    - **Filter and re-reference the windows yourself.** Each is only brought to the model's rate.
      There is no check of quality, calibration, smoothing, report or predictor: for those, use
      `cortiscope.train`.
    - **Give `fit` the `groups`.** scikit-learn gives `groups=` to the splitter alone, so also pass
      `params={"groups": subjects}`. With its metadata routing on, that serves both.
    - A model's settings are nested parameters, at any depth: `model__shrinkage`,
      `trainer__max_epochs`, or in a chain `model__extractors__0__depth` and `model__head__C`.

    Parameters
    ----------
    model
        A name, as for `model=`, or an object: a preset such as `BafModel(wavelet="db4")`, a
        `Chain`, an `Ensemble`, or your own.
    sfreq
        The sampling rate in Hz. Arrays need it. Epochs bring theirs, which must agree.
    channels
        The names of an array's channels; of Epochs, those to take. By default those are the brain
        channels that are not marked as bad.
    channel_types
        MNE's type for an array's channels, or one for each. With `eeg`, models read up to 45 Hz,
        and otherwise up to 100 Hz.
    trainer
        For networks, the [`trainer` settings](settings.md#trainer) other than `init_from` and
        `resume`, such as `{"max_epochs": 10}`.
    random_state
        The seed of inner folds, of networks, and of estimators that have none.

    Attributes
    ----------
    classes_ : array of shape (classes,)
        The labels, in the order of the columns of `predict_proba`.

    Notes
    -----
    From Epochs, this estimator, `WindowRegressor`, `features.BrainActivityFeatures` and
    `features.OscillationDescriptors` take:

    - **The rate.** One that disagrees with `sfreq`, or with the fit, is refused.
    - **The types.** The inputs are the EEG, ECoG, sEEG, DBS, MEG and CSD channels, or failing those
      the `misc` ones. Triggers, eyes, heart and muscle are inputs only if `channels` names them.
      A name such as `ECG` or `EOG left` overrules the type `eeg`, which MNE gives to all of an EDF
      file. `EyeRegression` reads the channels of type `eog`, and `EyesAndChin` those of `emg` too.
    - **The unit.** Volts become µV, and tesla fT. An array from `get_data()` is therefore refused
      after a fit to Epochs.
    - **The names.** Later Epochs give their channels by name, in any order and letter case, and a
      missing one is refused. A network of yours is told the names and positions.
    - **`info["bads"]`.** `fit` leaves out a channel that any of the Epochs marks. Later, a marked
      input is refused.

    Most of `check_estimator`'s checks pass tables of a few columns, which are too short for
    windows, so the tags say that this estimator takes none. It passes the checks that need no data,
    and all the rest with a chain that reads the bare samples.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV, GroupKFold
    >>> import decoders
    >>> windows = np.random.default_rng(0).normal(0, 10, (24, 2, 256))
    >>> labels, subjects = np.tile(["rest", "task"], 12), np.repeat(np.arange(4), 6)
    >>> windows[labels == "rest", 1] += 20 * np.sin(2 * np.pi * 10 * np.arange(256) / 128)
    >>> classifier = decoders.WindowClassifier(model="covariance", sfreq=128)
    >>> grid = {"model__shrinkage": [0.05, 0.3]}
    >>> search = GridSearchCV(classifier, grid, scoring="roc_auc", cv=GroupKFold(2))
    >>> print(search.fit(windows, labels, groups=subjects).best_score_ > 0.9)
    True
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model, with the classes counted equally, and return the estimator.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of Epochs
            The windows.
        y : array of shape (windows,)
            Their classes.
        groups : array of shape (windows,)
            Their subjects. The head is tuned, and a network is stopped, on inner folds that keep
            them apart. Without them, those folds are blocks of successive windows.
        """
        y = column_or_1d(_checked_y(y, dtype=None), warn=True)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError("y holds only one class. Give windows of two classes or more.")
        self._fit(X, labels, list(map(str, classes)), groups)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return each window's probabilities, as if all classes were equally common.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of Epochs
            Windows of the same channels and length as in `fit`.

        Returns
        -------
        array of shape (windows, classes)
            In the order of `classes_`.
        """
        return self._outputs(X)

    def predict(self, X: Any) -> Array:
        likeliest = self._outputs(X).argmax(axis=1)
        return self.classes_[likeliest]


class WindowRegressor(RegressorMixin, WindowEstimator):
    """Any model as a scikit-learn regressor of windows, for one number or several.

    It reads arrays and Epochs as `WindowClassifier` does.

    Parameters
    ----------
    model, sfreq, channels, channel_types, trainer, random_state
        As in `WindowClassifier`.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> rng = np.random.default_rng(0)
    >>> doses = rng.uniform(1, 3, 40)
    >>> windows = np.exp(doses)[:, None, None] * rng.standard_normal((40, 2, 256))
    >>> regressor = decoders.WindowRegressor(model="bandpower", sfreq=128)
    >>> regressor.fit(windows[:30], doses[:30]).score(windows[30:], doses[30:]) > 0.9
    True
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of Epochs
            The windows.
        y : array of shape (windows,) or (windows, targets)
            The numbers to estimate.
        groups : array of shape (windows,)
            The windows' subjects, whom tuning keeps apart.
        """
        y = _checked_y(y, dtype=float)
        targets = y.reshape(len(y), -1)
        self._fit(X, targets, list(map(str, range(targets.shape[1]))), groups)
        self.target_shape_ = y.shape[1:]
        return self

    def predict(self, X: Any) -> Array:
        return self._outputs(X).reshape(-1, *self.target_shape_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _checked_y(y: Any, dtype: type | None) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    return check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
