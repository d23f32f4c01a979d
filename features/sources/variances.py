"""Source variances by type-II maximum likelihood, with the fixed-point update of MacKay (1992).

ReciPSIICOS's refinement, PSIICOS's uncoupled model and the group inverse all fit these.
"""

import numpy as np

from features.arrays import Array


class IndependentSources:
    """Sources of a (sensors, sources, orientations) gain, with one variance for each source."""

    def __init__(self, gain: Array) -> None:
        sensors, self._count, self._orientations = gain.shape
        self._rows = np.ascontiguousarray(gain.reshape(sensors, -1).T)

    def covariance(self, variances: Array) -> Array:
        return self._rows.T * variances.repeat(self._orientations) @ self._rows

    def outputs(self, matrix: Array) -> Array:
        """Return each source's trace of G' M G."""
        columns = np.einsum("sv,sv->s", self._rows @ matrix, self._rows)
        return np.maximum(columns.reshape(self._count, -1).sum(axis=1), 0)

    def fit_covariance(
        self,
        variances: Array,
        measured: Array,
        noise: Array,
        rounds: int,
        first_model: Array | None = None,
    ) -> Array:
        """Return the sources' covariance at the sensors, once it and `noise` fit `measured`.

        `first_model`, if given, is the model covariance of the first round.
        """
        model = self.covariance(variances) + noise if first_model is None else first_model
        for _ in range(rounds):
            terms = gradient_terms(np.linalg.inv(model), measured)
            variances = variances * safe_ratio(*map(self.outputs, terms))
            model = self.covariance(variances) + noise
        return model - noise


def gradient_terms(inverse: Array, measured: Array) -> tuple[Array, Array]:
    """Return the two terms of the likelihood's gradient, given the `inverse` of the model.

    A component's trace with them is what its filter passes of the data, and what the model
    expects it to pass. MacKay's update scales its weight by their ratio, which is 1 at the optimum.
    """
    return inverse @ measured @ inverse, inverse


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving 0 where the denominator is 0, as for a source that no sensor sees."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
