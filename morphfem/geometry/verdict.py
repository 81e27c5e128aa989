"""What a check of a mesh has found, and the notes for the user."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import kernel, run
from morphfem.errors import counted, place
from morphfem.geometry.intersections import Boundary, Crossings
from morphfem.geometry.volumes import cell_sizes
from morphfem.mesh.mesh import Mesh
from morphfem.mesh.topology import Topology

# A change of volume beyond this factor is legal, but seldom meant.
_SIZE_LIMIT = 20


class Reference(Protocol):
    """What a verdict needs of the ``Validity`` that gave it."""

    reference: Mesh
    topology: Topology
    by_faces: bool
    sizes: Floats
    degenerate: Mask
    reversed: Indices

    @property
    def boundary(self) -> Boundary: ...


@dataclass(frozen=True, eq=False)
class Verdict:
    """The state of a mesh at ``points``. What costs more than the cells is found on first use."""

    validity: Reference
    points: Floats
    worst: Floats
    """The smallest scaled Jacobian of each cell."""
    inverted: Indices
    """Against a reference, only the cells that the change is to blame for."""
    degenerate: Indices
    """Cells with a flat corner; against a reference, those flat or inverted there."""
    before: Floats | None = None
    """``worst`` in the reference, if this is a comparison."""
    sizes: Floats | None = None
    still_inverted: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    """The ``degenerate`` cells that are inverted now."""
    worse: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    """Those of them that are more so than before."""
    faults: tuple[str, ...] = ()
    """What is wrong with the beams and shells beside the cells."""

    @property
    def valid(self) -> bool:
        return len(self.inverted) == 0 and not self.faults and len(self.crossed) == 0

    @cached_property
    def least(self) -> tuple[float, float, float]:
        """The worst corner now and before, and the least fraction that any cell keeps."""
        assert self.before is not None
        found = run(_least, len(self.worst), self.worst, self.before, cost=0.1)
        worst, before, each = map(min, zip(*found, strict=True))
        return worst, before, each

    @property
    def retained(self) -> tuple[float, float]:
        """The fraction of its quality that the worst corner keeps, and the least of any cell."""
        worst, before, each = self.least
        return worst / before, each

    def size_ratios(self, cells: Indices | slice) -> Floats:
        """Return about the factor by which cells have grown, and one for ``degenerate`` ones."""
        assert self.sizes is not None
        now, old = self.sizes[cells], self.validity.sizes[cells]
        counts = (old != 0) & ~self.validity.degenerate[cells]
        return np.abs(np.divide(now, old, out=np.ones(len(now)), where=counts))

    @cached_property
    def size_range(self) -> tuple[float, float]:
        """The least and the largest of all ``size_ratios``."""
        inputs = self.sizes, self.validity.sizes, self.validity.degenerate
        least, most = zip(*run(_ratio_range, len(self.worst), *inputs, cost=0.1), strict=True)
        return min(least), max(most)

    @cached_property
    def crossings(self) -> Crossings | None:
        return None if self.before is None else self.validity.boundary.crossings(self.points)

    @property
    def crossed(self) -> Floats:
        """The places at which a connected part newly passes through itself."""
        return (
            self.points[:0]
            if self.crossings is None
            else self.crossings.places[self.crossings.faults]
        )

    @property
    def failed(self) -> Indices:
        """The inverted cells or, if there are none, those whose faces cross."""
        if len(self.inverted) or self.crossings is None:
            return self.inverted
        return np.unique(self.crossings.cells[self.crossings.faults])

    def place(self, cells: Indices) -> str:
        """Say where the worst of some cells is."""
        return self.validity.topology.place_of(cells[self.worst[cells].argmin()], self.points)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What is no fault of the change, or is legal, but should be known."""
        notes = []
        if len(cells := self.validity.reversed):
            notes.append(
                f"{_cells_are(cells)} wound the wrong way for this file format, near "
                f"{self.place(cells)}; the solver needs their nodes in the opposite order"
            )
        if len(cells := np.setdiff1d(self.still_inverted, self.worse)):
            notes.append(f"{_cells_are(cells)} inverted near {self.place(cells)}, as in the input")
        if len(cells := self.worse):
            notes.append(
                f"{_cells_are(cells)} inverted near {self.place(cells)}, and worse than in the "
                "input, which was flat or inverted there"
            )
        found = self.crossings or self.validity.boundary.at_rest()
        known = "" if self.before is None else ", as in the input"
        for chosen, text in (
            (~found.is_new & found.is_within, "the boundary crosses itself near {}" + known),
            (found.is_new & ~found.is_within, "separate parts of the mesh now overlap near {}"),
        ):
            notes += [text.format(place(at)) for at in found.places[chosen][:1]]
        return (*self.faults, *notes, *self._size_notes())

    def _size_notes(self) -> Iterator[str]:
        validity, topology = self.validity, self.validity.topology
        if self.sizes is None:
            return
        # The sizes are rough, so they only say which volumes are worth computing.
        low, high = 2 / _SIZE_LIMIT, _SIZE_LIMIT / 2
        if low <= self.size_range[0] and self.size_range[1] <= high:
            return
        ratios = self.size_ratios(slice(None))
        ratios[self.inverted] = 1
        cells = np.flatnonzero((ratios < low) | (ratios > high))
        ratios = ratios[cells]
        for kind, span in () if validity.by_faces else topology.spans.items():
            if (own := (cells >= span.start) & (cells < span.stop)).any():
                block, states = (
                    topology.cells[kind][cells[own] - span.start],
                    (self.points, validity.reference.points),
                )
                ratios[own] = np.divide(*(cell_sizes(x, kind, block) for x in states))
        for word, factors in (("crushed", 1 / ratios.clip(1e-300)), ("stretched", ratios)):
            if (beyond := factors > _SIZE_LIMIT * (1 + 1e-9)).any():
                where = topology.place_of(cells[factors.argmax()], self.points)
                yield (
                    f"{_cells_are(cells[beyond])} {word} more than {_SIZE_LIMIT}-fold, and "
                    f"{factors.max():.3g}-fold near {where}"
                )


def _cells_are(cells: Indices) -> str:
    return f"{counted(len(cells), 'cell')} {'is' if len(cells) == 1 else 'are'}"


@kernel
def _least(start: int, stop: int, now: Floats, old: Floats) -> tuple[float, float, float]:
    first = second = ratio = np.inf
    for i in range(np.uint64(start), np.uint64(stop)):
        first, second, ratio = min(first, now[i]), min(second, old[i]), min(ratio, now[i] / old[i])
    return first, second, ratio


@kernel
def _ratio_range(
    start: int, stop: int, now: Floats, old: Floats, is_poor: Mask
) -> tuple[float, float]:
    least, most = np.inf, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        ratio = 1.0 if is_poor[i] or old[i] == 0 else abs(now[i] / old[i])
        least, most = min(least, ratio), max(most, ratio)
    return least, most
