"""The default move beside that of an earlier release: set-up, further moves, gradients and memory.

    python benchmarks/default_move.py --grid onera_m6_volume.xyz [--release COMMIT] [--huge]

The meshes are the twisted wing, Gmsh's tetrahedra round a sphere, in Gmsh's own order, and an
airfoil, which SciPy's RBF moves too. With --huge the wing's cells are also cut in eight, which
needs 12 GB. Each run has a process of its own, and includes the validity check.
"""

import argparse
import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import cases
import numpy as np

import morphfem as mf


def arrays_of(case):
    return case.mesh.points, dict(case.mesh.cells), dict(case.mesh.groups), case.displacement


def airfoil(*file_and_group):
    return arrays_of(cases.airfoil(*file_and_group))


def wing(grid, fineness=1):
    blocks = cases.wing_blocks(grid)
    for axis in range(3 if fineness == 2 else 0):
        doubled = (np.repeat(block, 2, axis) for block in blocks)
        blocks = [(np.delete(block, 0, axis) + np.delete(block, -1, axis)) / 2 for block in doubled]
    step = max(round(1 / fineness), 1)
    return arrays_of(cases.wing(blocks, step, max(step // 2, 1)))


def tetrahedra(nodes):
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.clear()
    shapes = gmsh.model.occ
    shapes.cut([(3, shapes.addBox(-1, -1, -1, 2, 2, 2))], [(3, shapes.addSphere(0, 0, 0, 0.3))])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", (5.4 / nodes) ** (1 / 3))
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.renumberNodes()
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = coordinates.reshape(-1, 3)[np.argsort(tags)]
    cells = gmsh.model.mesh.getElementsByType(4)[1].reshape(-1, 4).astype(int) - 1
    wall = np.flatnonzero(np.linalg.norm(points, axis=1) < 0.3 + 1e-6)
    return (
        points,
        {"tetra": cells},
        {"wall": wall},
        mf.Rotate(10, axis=(0, 0, 1))(points[wall]) + 0.03,
    )


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def store(path, make, options):
    with Path(path).open("wb") as file:
        pickle.dump(arrays := make(*options), file, protocol=5)
    return len(arrays[0])


def bytes_in_kernels(work):
    """Add up the arrays that kernels are given. Some are read in part, and a few are left out."""
    sizes = []

    def count(frame, event, _):
        if event != "call":
            return
        found = frame.f_locals
        if frame.f_code.co_name == "run_spans":
            arrays = (*found["inputs"], *found["out"])
        elif frame.f_code.co_name == "by_chunks":
            arrays = found["arrays"]
        elif frame.f_code.co_name == "__call__" and {"array", "depth"} <= found.keys():
            # A level's matrices are read on the way down and up, and its two vectors four times.
            level = found["self"].hierarchy.levels[found["depth"]]
            rows = [array for part in level.parts for array in (*part.within, *part.across)]
            vector = found["array"][: len(level.diagonal)]
            arrays = 2 * [*rows, *level.interpolation, level.diagonal] + 8 * [vector]
        else:
            return
        sizes.extend(getattr(array, "nbytes", 0) for array in arrays)

    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1"):  # Only this thread is watched.
        sys.setprofile(count)
        work()
        sys.setprofile(None)
    return sum(sizes)


def measured(path):
    with Path(path).open("rb") as file:
        points, cells, groups, displacement = pickle.load(file)
    sliding, repeats = list(groups.keys() & {"symmetry"}), 2 + 300_000 // len(points)
    deformer, set_up = timed(
        lambda: mf.Deformer(mf.Mesh(points, cells, groups), "wall", sliding=sliding)
    )
    result, first = timed(lambda: deformer(displacement))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    def best(work):
        return min(timed(work)[1] for _ in range(repeats))

    further, stream = best(lambda: deformer(displacement)), np.ones((2, 20_000_000))
    figures = {
        "set-up, s": set_up,
        "from arrays to the first result, s": set_up + first,
        "memory until then, GB": memory,
        "a further move, s": further,
        "its vjp, s": best(lambda: result.vjp(points)),
        "GB/s in that move": bytes_in_kernels(lambda: deformer(displacement)) / further / 1e9,
        "GB/s in a copy on one thread": stream.nbytes / best(lambda: np.copyto(*stream)) / 1e9,
        "worst cell": result.quality.worst,
    }
    if points.shape[1] == 2:
        from scipy.interpolate import RBFInterpolator

        # The wall moves, and the far field has the nodes that stay.
        moves = result.points - points
        held = np.union1d(groups["wall"], np.flatnonzero(~moves.any(axis=1)))
        known = points[held], moves[held]
        figures["SciPy's RBF, s"] = best(lambda: RBFInterpolator(*known)(points))
    return figures


def in_own_process(folder, path, threads):
    env = os.environ | {
        "PYTHONPATH": str(folder),
        "NUMBA_NUM_THREADS": threads,
        "OMP_NUM_THREADS": "1",
    }
    return json.loads(
        subprocess.check_output([sys.executable, __file__, "--worker", path], env=env)
    )


def best_of(runs):
    """The shortest times and the highest rates, but the largest memory."""
    return {work: (max if "GB" in work else min)(run[work] for run in runs) for work in runs[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid")
    parser.add_argument("--airfoil", nargs=2, metavar=("FILE", "GROUP"), default=())
    parser.add_argument("--release", help="a commit, which is taken from git")
    parser.add_argument("--huge", action="store_true")
    parser.add_argument("--nodes", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        print(json.dumps(measured(arguments.worker)))
        return
    here = Path(__file__).resolve().parents[1]
    runs = [(here, "1"), (here, "2")]
    if arguments.release:
        folder = Path(tempfile.gettempdir()) / f"morphfem-{arguments.release}"
        if not folder.exists():  # It is kept for its compiled kernels.
            pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
            subprocess.check_call([*pip, f"git+{here.as_uri()}@{arguments.release}"])
        runs.append((folder, "1"))
    # The first two meshes only fill the caches of compiled kernels.
    meshes = [
        ("", tetrahedra, (20_000,), runs),
        ("", wing, (arguments.grid, 1 / 4), runs),
        ("airfoil", airfoil, arguments.airfoil, runs),
        ("tetrahedra", tetrahedra, (arguments.nodes,), runs),
        ("wing", wing, (arguments.grid,), runs),
        *[("wing cut in eight", wing, (arguments.grid, 2), runs[:1])] * arguments.huge,
    ]
    for name, make, options, chosen in meshes:
        with tempfile.NamedTemporaryFile() as file:
            # A child inherits the peak of memory, so the mesh is made in another process.
            with ProcessPoolExecutor(1) as pool:
                count = pool.submit(store, file.name, make, options).result()
            # The versions take turns, so that a slow spell of the machine hits them alike.
            rounds = [
                [in_own_process(folder, file.name, threads) for folder, threads in chosen]
                for _ in range(arguments.rounds if name and count < 5e6 else 1)
            ]
        found = [best_of(runs) for runs in zip(*rounds, strict=True)]
        if name:
            print(f"{name}, {count:,} nodes: one thread, two threads, the release")
            for work in found[0]:
                print(f"  {work:<36}", *(f"{figures[work]:8.3f}" for figures in found), flush=True)


if __name__ == "__main__":
    main()
