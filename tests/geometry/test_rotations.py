"""Fields of rotations, against SciPy's."""

import numpy as np
from scipy.spatial.transform import Rotation

from morphfem.geometry import rotations


def test_quaternions_are_scipys_up_to_half_a_turn():
    rng = np.random.default_rng(0)
    axes = np.vstack([rng.normal(size=(200, 3)), np.eye(3), -np.eye(3)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    for angle in (0, 1e-9, 1, 2.5, np.pi - 1e-9):
        turns = Rotation.from_rotvec(angle * axes)
        found = rotations.quaternions(turns.as_matrix())
        assert np.abs(found - turns.as_quat(True, scalar_first=True)).max() < 1e-14
