"""Choosing between ``Laplace`` and ``Elasticity``, in the same way on every rank."""

from collections.abc import Iterator

import numpy as np

from morphfem.geometry.verdict import Verdict
from morphfem.motion.methods.auto import FOR_ELASTICITY, SMALL, Attempt, Chooser
from morphfem.motion.methods.base import Method, Path
from morphfem.motion.methods.elasticity import Elasticity
from morphfem.motion.methods.laplace import Laplace
from morphfem.parallel.piece import Piece


class SharedChooser(Chooser):
    def __init__(self, piece: Piece) -> None:
        self.problem, self._movers, self.first = piece, {}, Laplace().prepare(piece)
        self._is_small = piece.ranks.total(len(piece.skin.halo.owned)) <= SMALL[piece.mesh.cell_dim]
        self._has_polyhedra = piece.ranks.largest(bool(piece.topology.polyhedra))

    def _median_growth(self, verdict: Verdict) -> float:
        values = verdict.size_ratios(slice(None))
        return self.problem.ranks.quantile(values, 0.5, np.ones(len(values)))

    def _candidates(self, path: Path, tried: list[Attempt]) -> Iterator[Method]:
        if tried[0].score < (1 if self._is_small else FOR_ELASTICITY) and not self._fails_at_once(
            tried
        ):
            yield Laplace(stiffness="distance") if self._has_polyhedra else Elasticity()
