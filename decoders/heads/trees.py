"""Decision trees as plain arrays: forests and boosted trees, from whichever library."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from features.arrays import Array
from features.compiled import compiled
from features.stored import Key, part, require

MAX_NODES = 20_000_000
LEAF = -1
_ROWS_IN_STEP = 32
"""Windows go down a tree side by side, so that the processor need not wait for each comparison."""


class Tree(NamedTuple):
    """One tree, with an entry for each node. The root is first, and children follow parents."""

    feature: Array
    """`LEAF` for a leaf."""
    threshold: Array
    left: Array
    right: Array
    missing_left: Array
    values: Array
    """(nodes, width): what a leaf adds to the outputs."""
    column: int = 0
    """The first of those outputs."""


@part("trees")
@dataclass(frozen=True, eq=False)
class Trees:
    """Adds to `bias` the leaf that each tree picks. The nodes of all trees lie end to end."""

    roots: Annotated[Array, Key("roots")]
    columns: Annotated[Array, Key("columns")]
    """For each tree, the first output that its leaves add to."""
    feature: Annotated[Array, Key("feature")]
    threshold: Annotated[Array, Key("threshold")]
    """A feature at or below it goes left."""
    children: Annotated[Array, Key("children")]
    """(nodes, 2): left and right. A leaf has its row of `values` in both."""
    missing_left: Annotated[Array, Key("missing_left")]
    values: Annotated[Array, Key("values")]
    bias: Annotated[Array, Key("bias")]
    single_precision: Annotated[bool, Key("single_precision")]
    """Whether features are rounded to float32 first, as scikit-learn's exact trees round them."""

    @classmethod
    def of(cls, trees: Sequence[Tree], bias: Array, single_precision: bool) -> Self:
        *fields, columns = zip(*trees, strict=True)
        feature, threshold, left, right, missing_left, values = map(np.concatenate, fields)
        sizes = [len(tree.feature) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        leaves = feature == LEAF
        children = np.column_stack([left, right]) + np.repeat(roots, sizes)[:, np.newaxis]
        children[leaves] = np.arange(leaves.sum())[:, np.newaxis]
        return cls(
            roots=roots.astype(np.int32),
            columns=np.array(columns, dtype=np.int32),
            feature=feature.astype(np.int32),
            threshold=np.where(leaves, 0.0, threshold),
            children=children.astype(np.int32),
            missing_left=missing_left.astype(bool),
            values=values[leaves].astype(float),
            bias=np.array(bias, dtype=float).ravel(),
            single_precision=single_precision,
        )

    def __call__(self, x: Array) -> Array:
        """Take (windows, features) to (windows, outputs)."""
        require(x.ndim == 2 and x.shape[1] >= self._features_read, "number of features")
        rounded = x.astype(np.float32) if self.single_precision else x
        outputs = np.tile(self.bias.astype(float), (len(x), 1))
        _add_leaves(outputs, np.array(rounded, dtype=float, order="C"), *self._arrays)
        return outputs

    def check(self) -> None:
        """The compiled loop checks no index. With no node shared, a window visits none twice."""
        feature, children, roots, values = self.feature, self.children, self.roots, self.values
        count = feature.size
        require(0 < count <= MAX_NODES, "number of nodes")
        indices = (roots, self.columns, feature, children)
        require(all(array.dtype == np.int32 for array in indices), "type of index")
        shapes = {feature.shape, self.threshold.shape, self.missing_left.shape}
        require(shapes == {(count,)} and children.shape == (count, 2), "list of nodes")
        require(roots.shape == self.columns.shape == (roots.size,), "list of trees")
        require(values.ndim == 2 and self.bias.ndim == 1, "list of leaves")
        splits, rows = np.flatnonzero(feature >= 0), children[feature < 0, 0]
        require((children[splits] > splits[:, np.newaxis]).all(), "order of nodes")
        reached = np.sort(np.r_[roots, children[splits].ravel()])
        require(np.array_equal(reached, np.arange(count)), "tree")
        require(np.array_equal(rows, np.arange(len(values))), "list of leaves")
        last_column = self.bias.size - values.shape[1]
        require(((self.columns >= 0) & (self.columns <= last_column)).all(), "list of outputs")

    @cached_property
    def _features_read(self) -> int:
        return int(self.feature.max()) + 1

    @cached_property
    def _arrays(self) -> list[Array]:
        """Stored arrays are read-only and of any type. Copies need just one compiled loop."""
        indices = (self.roots, self.columns, self.feature, self.children)
        return [
            *(np.array(array, dtype=np.int32, order="C") for array in indices),
            *(np.array(array, dtype=float, order="C") for array in (self.threshold, self.values)),
            np.array(self.missing_left, dtype=bool),
        ]


@compiled()
def _add_leaves(
    outputs: Array,
    x: Array,
    roots: Array,
    columns: Array,
    feature: Array,
    children: Array,
    threshold: Array,
    values: Array,
    missing_left: Array,
) -> None:
    nodes = np.empty(_ROWS_IN_STEP, dtype=np.int32)
    for tree in range(len(roots)):  # One tree at a time stays in the processor's cache.
        for first in range(0, len(x), _ROWS_IN_STEP):
            count = min(_ROWS_IN_STEP, len(x) - first)
            nodes[:] = roots[tree]
            moving = True
            while moving:
                moving = False
                for row in range(count):
                    node = np.uint32(nodes[row])
                    if feature[node] >= 0:
                        value = x[first + row, np.uint32(feature[node])]
                        right = (value > threshold[node]) | (np.isnan(value) & ~missing_left[node])
                        nodes[row], moving = children[node, np.uint32(right)], True
            for row in range(count):
                leaf = children[nodes[row], 0]
                for place in range(values.shape[1]):
                    outputs[first + row, columns[tree] + place] += values[leaf, place]
