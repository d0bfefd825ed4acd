"""The fields of the full form, worked out from a compact file a window at a time."""

from collections.abc import Callable

import h5py
import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.policy.policy import Policy
from lambert_hpc.policy.tiles import Window
from lambert_hpc.storage import compact, layout
from lambert_hpc.storage.derived import Axes, Derived


class CompactFields:
    """Reads a compact bridge. `formulas` has an entry for each snapshot. A stored `policy` gives the transport map."""

    def __init__(self, file: h5py.File, box: Box, formulas: list[Derived], policy: Callable[[], Policy] | None) -> None:
        self._box, self._formulas, self._policy = box, formulas, policy
        self._packed, self._roots = (
            [file[layout.dataset(snapshot, name)] for snapshot in range(len(formulas))]
            for name in (layout.LOG_FACTOR, layout.ROOT_DENSITY)
        )

    def read(self, snapshot: int, field: str, index: slice | Window) -> Array:
        """What the same index would take from the full form's dataset."""
        parts = index if isinstance(index, tuple) else (index,)
        parts += (slice(None),) * (3 - len(parts))
        picks = [range(size)[part] for size, part in zip(self._box.shape, parts, strict=False)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        if any(span.step < 0 for span in spans):
            raise ValueError("a slice's step must be at least 1")
        if all(spans):
            values = self._field(snapshot, field, tuple(slice(span[0], span[-1] + 1, span.step) for span in spans))
        else:
            scalar = field in layout.FIELDS and layout.FIELDS[field][0] == 1
            values = np.empty([*map(len, spans), *([] if scalar else [3])])
        return np.asarray(values[(*(slice(None) if isinstance(pick, range) else 0 for pick in picks), *parts[3:])])

    def _field(self, snapshot: int, field: str, window: Window) -> Array:
        formulas, axes = self._formulas[snapshot], self._axes(window)
        if field == layout.POSITION:
            return formulas.position(axes)
        if field == layout.DENSITY:
            return compact.unpack_density(self._roots[snapshot][window])
        if field == layout.VELOCITY:
            return formulas.velocity(axes, self._gradient(snapshot, window))
        backward, in_holes, roots = self._stored(snapshot, window)
        if field == layout.BACKWARD:
            return backward
        if field == layout.FORWARD:
            return np.maximum(formulas.forward(axes, backward, compact.unpack_density(roots)), in_holes)
        known, policy = np.isfinite(backward), self._policy
        if policy:
            return formulas.arrivals(axes, known, lambda xi: policy().velocity(formulas.pose, xi)[0])
        return formulas.arrivals(axes, known, lambda _: self._field(snapshot, layout.VELOCITY, window)[known])

    def _stored(self, snapshot: int, window: Window) -> tuple[Array, Array, compact.Roots]:
        """p, the forward factor in its holes, and the density's root."""
        roots = self._roots[snapshot][window]
        backward, in_holes = compact.unpack_factors(self._packed[snapshot][window], roots)
        backward += self._formulas[snapshot].spine_part(self._axes(window))
        return backward, in_holes, roots

    def _gradient(self, snapshot: int, window: Window) -> Array:
        """The gradient in xi of p less its steep part, by the solver's own differences."""
        planes, rows, columns = window
        if planes.step > 1:  # The planes between may be most of the grid.
            singles = (slice(k, k + 1, 1) for k in range(planes.start, planes.stop, planes.step))
            return np.concatenate([self._gradient(snapshot, (plane, rows, columns)) for plane in singles])
        spans = zip(window, self._box.shape, strict=True)
        wider = tuple(slice(max(span.start - GHOSTS, 0), min(span.stop + GHOSTS, size), 1) for span, size in spans)
        rest = self._stored(snapshot, wider)[0] - self._formulas[snapshot].steep_part(self._axes(wider))
        pairs = zip(window, wider, strict=True)
        beyond = [(GHOSTS - span.start + wide.start, GHOSTS + span.stop - wide.stop) for span, wide in pairs]
        shape = [span.stop - span.start for span in window]
        gradient = np.empty((*shape, 3))
        kernels.call("gradient", *shape[::-1], np.pad(rest, beyond, constant_values=np.nan), gradient)
        return gradient[:, :: rows.step, :: columns.step] / self._box.spacing

    def _axes(self, window: Window) -> Axes:
        spans = zip(self._box.first_node, self._box.spacing, window[::-1], strict=True)
        return [first + spacing * np.arange(span.start, span.stop, span.step) for first, spacing, span in spans]
