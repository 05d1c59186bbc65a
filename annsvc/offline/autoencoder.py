"""A tanh network, D → hidden → d → hidden → D, trained on reconstruction error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.errors import ResourceExhausted
from annsvc.offline.model import MAX_HELD_VALUES, Model, held_rows, library
from annsvc.reduce.blocks import RowSource, shifted
from annsvc.reduce.projection import map_rows
from annsvc.runtime import progress

_BATCH = 64
_STEPS = 6000  # The default number of epochs gives about this many updates, whatever the number of rows.


def _layer(inputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The last row of the weights is the bias."""
    return inputs @ weights[:-1] + weights[-1]


@dataclass(frozen=True, eq=False, repr=False)
class Autoencoder(Model):
    """The embedding is the middle layer before its tanh, which would squash the outer points together."""

    kind = "autoencoder"

    mean: np.ndarray
    scale: float
    encoder_in: np.ndarray
    encoder_out: np.ndarray
    decoder_in: np.ndarray
    decoder_out: np.ndarray

    @property
    def _cost(self) -> int:
        return self.encoder_in.shape[1]

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return _layer(np.tanh(_layer(shifted(block, self.mean) / self.scale, self.encoder_in)), self.encoder_out)

    def inverse_transform(self, Y: Any) -> np.ndarray:
        """Decode one code or a matrix of them."""

        def decode(codes: np.ndarray) -> np.ndarray:
            return _layer(np.tanh(_layer(np.tanh(codes), self.decoder_in)), self.decoder_out) * self.scale + self.mean

        return map_rows(Y, self.dim, self.input_dim, decode, self._cost)


def autoencoder(
    X: RowSource,
    dim: int,
    seed: int,
    hidden: int | None = None,
    epochs: int | None = None,
    learning_rate: float | None = None,
    subsample: int = 20_000,
) -> Autoencoder:
    input_dim = X.shape[1]
    hidden = hidden or max(64, 2 * dim, min(input_dim, 128))
    if 8 * input_dim * hidden > MAX_HELD_VALUES:  # Two large layers, each with a gradient and Adam's two moments.
        raise ResourceExhausted(
            f"autoencoder takes at most {MAX_HELD_VALUES // 8:,} weights a layer, not {input_dim:,} × {hidden:,}; "
            "reduce the rows with pca or jl-fast first, or lower hidden"
        )
    _, rows = held_rows("autoencoder", X, subsample, seed)
    mean = rows.mean(axis=0)
    inputs = shifted(rows, mean)
    scale = float(np.sqrt(np.mean(np.square(inputs, dtype=np.float64)))) or 1.0
    inputs /= scale
    network = library("sklearn.neural_network", "autoencoder").MLPRegressor(
        hidden_layer_sizes=(hidden, dim, hidden),
        activation="tanh",
        batch_size=min(_BATCH, len(rows)),
        # Adam moves every weight by about this much, so a wide layer needs a smaller step.
        learning_rate_init=learning_rate or min(0.01, 0.02 / input_dim**0.5),
        # An integer would be used afresh in each epoch, and repeat one order of batches.
        random_state=np.random.RandomState(seed % 2**32),
    )
    epochs = epochs or max(1, _STEPS // -(-len(rows) // _BATCH))
    targets = inputs if input_dim > 1 else inputs.ravel()
    for epoch in range(epochs):
        progress.report("training", epoch / epochs)
        network.partial_fit(inputs, targets)
    layers = [np.vstack(layer) for layer in zip(network.coefs_, network.intercepts_, strict=True)]
    return Autoencoder("autoencoder", input_dim, dim, mean, scale, *layers)
