"""The default move beside that of an earlier release: set-up, further moves, gradients and memory.

    python benchmarks/default_move.py --grid onera_m6_volume.xyz [--release COMMIT] [--huge]

The meshes are the twisted wing, Gmsh's tetrahedra round a sphere, in Gmsh's own order, and an
airfoil, which SciPy's RBF moves too. With --huge the wing's cells are also cut in eight, which
needs 12 GB. Each version has a process of its own, and the versions take turns. Times include the
validity check, and the first result includes the imports that it needs.

A figure is the median over the turns. In brackets is its ratio to the first column, for each node
and turn by turn: the median, the least and the largest.
"""

import argparse
import gc
import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict, deque
from concurrent.futures import ProcessPoolExecutor
from functools import partial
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
    # A kernel that runs piece by piece gets all points each time, and reads them once in all.
    sizes, recent = [], deque(maxlen=2)

    def count(frame, event, _):
        if event != "call":
            return
        found = frame.f_locals
        if frame.f_code.co_name == "run_spans":
            before = next((ids for kernel, ids in recent if kernel is found["function"]), ())
            places = [getattr(x, "ctypes", None) and x.ctypes.data for x in found["inputs"]]
            inputs = zip(found["inputs"], places, strict=True)
            arrays = (*(x for x, place in inputs if place not in before), *found["out"])
            recent.append((found["function"], places))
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


def serve(path):
    """Print the figures of the first result, and then those of further work for each input line."""
    with Path(path).open("rb") as file:
        points, cells, groups, displacement = pickle.load(file)
    sliding, repeats = list(groups.keys() & {"symmetry"}), 2 + 300_000 // len(points)

    def new_deformer():
        return mf.Deformer(mf.Mesh(points, cells, groups), "wall", sliding=sliding)

    deformer, set_up = timed(new_deformer)
    result, first = timed(lambda: deformer(displacement))
    figures = {
        "set-up, s": set_up,
        "from arrays to the first result, s": set_up + first,
        "memory until then, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "worst cell": result.quality.worst,
    }
    print(json.dumps(figures), flush=True)

    def in_a_loop(work):
        """The mean time of a call, with the last result still held, as in a design loop."""
        last, start = work(), time.perf_counter()
        for _ in range(repeats):
            last = work()
        del last
        return (time.perf_counter() - start) / repeats

    moves = []

    def move():
        moves.append(in_a_loop(lambda: deformer(displacement)))
        figures = {"a further move, s": moves[-1]}
        if points.shape[1] == 2:
            figures["SciPy's RBF, s"] = in_a_loop(rbf(points, result.points, groups["wall"]))
        return figures

    def vjp():
        return {"its vjp, s": in_a_loop(lambda: result.vjp(points))}

    def traffic():
        size = bytes_in_kernels(lambda: deformer(displacement))
        copy = partial(np.copyto, *(stream := np.ones((2, 20_000_000))))
        return {
            "GB/s in that move": size / np.median(moves) / 1e9,
            "GB/s in a copy on one thread": stream.nbytes / in_a_loop(copy) / 1e9,
        }

    def again():
        """This comes last, since it needs the memory of the first deformer."""
        nonlocal deformer, result
        deformer = result = None
        gc.collect()
        return {"a first result without imports, s": timed(lambda: new_deformer()(displacement))[1]}

    jobs = {job.__name__: job for job in (move, vjp, traffic, again)}
    for line in sys.stdin:
        print(json.dumps(jobs[line.strip()]()), flush=True)


def rbf(points, moved, wall):
    from scipy.interpolate import RBFInterpolator

    # The wall moves, and the far field has the nodes that stay.
    moves = moved - points
    held = np.union1d(wall, np.flatnonzero(~moves.any(axis=1)))
    return lambda: RBFInterpolator(points[held], moves[held])(points)


class Worker:
    """One version on one mesh, in a process of its own that waits for its turn."""

    def __init__(self, name, path, nodes, folder, threads=1):
        self.name, self.nodes, self.figures = name, nodes, defaultdict(list)
        self._command = [sys.executable, __file__, "--worker", path]
        self._env = os.environ | {
            "PYTHONPATH": str(folder),
            "NUMBA_NUM_THREADS": str(threads),
            "OMP_NUM_THREADS": "1",
        }
        self._process = None

    def start(self):
        self.stop()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(self._command, env=self._env, text=True, **pipes)
        self._record()

    def do(self, work):
        print(work, file=self._process.stdin, flush=True)
        self._record()

    def stop(self):
        if self._process:
            self._process.communicate()
            self._process = None

    def _record(self):
        for work, value in json.loads(self._process.stdout.readline()).items():
            self.figures[work].append(value)


def take_turns(workers, rounds):
    """A slow spell of the machine then hits all workers alike."""
    for _ in range(rounds):
        for worker in workers:
            worker.start()
    for work in ["move"] * (2 * rounds) + ["vjp"] * (2 * rounds) + ["traffic"] + ["again"] * rounds:
        for worker in workers:
            worker.do(work)
    for worker in workers:
        worker.stop()


def report(name, workers):
    first = workers[0]
    print(f"{name}, {first.nodes:,} nodes:", ", ".join(worker.name for worker in workers))
    for work, own in first.figures.items():
        columns = [f"{np.median(own):8.3f}"]
        for worker in workers[1:]:
            columns.append(f"{np.median(worker.figures[work]):8.3f}")
            ratios = np.divide(worker.figures[work], own) * first.nodes / worker.nodes
            spread = f"({np.median(ratios):.2f}; {ratios.min():.2f} to {ratios.max():.2f})"
            columns.append(f"{spread if work.endswith((', s', ', GB')) else '':<22}")
        print(f"  {work:<36}", *columns, flush=True)


def installed(commit, repository):
    folder = Path(tempfile.gettempdir()) / f"morphfem-{commit}"
    if not folder.exists():  # It is kept for its compiled kernels.
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
        subprocess.check_call([*pip, f"git+{repository.as_uri()}@{commit}"])
    return folder


def stored(path, make, *options):
    # A child inherits the peak of memory, so the mesh is made in another process.
    with ProcessPoolExecutor(1) as pool:
        return path, pool.submit(store, path, make, options).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid")
    parser.add_argument("--airfoil", nargs=2, metavar=("FILE", "GROUP"), default=())
    parser.add_argument("--release", help="a commit, which is taken from git")
    parser.add_argument("--huge", action="store_true")
    parser.add_argument("--nodes", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        serve(arguments.worker)
        return
    here = Path(__file__).resolve().parents[1]
    versions = {"one thread": (here, 1), "two threads": (here, 2)}
    if arguments.release:
        versions["the release"] = installed(arguments.release, here), 1
    # The first two meshes only fill the caches of compiled kernels.
    meshes = [
        ("", tetrahedra, 20_000),
        ("", wing, arguments.grid, 1 / 4),
        ("airfoil", airfoil, *arguments.airfoil),
        ("tetrahedra", tetrahedra, arguments.nodes),
        ("wing", wing, arguments.grid),
    ]
    for name, *recipe in meshes:
        with tempfile.TemporaryDirectory() as folder:
            mesh = stored(Path(folder, "mesh"), *recipe)
            workers = [Worker(label, *mesh, *version) for label, version in versions.items()]
            if name == "wing" and arguments.huge:
                mesh = stored(Path(folder, "huge"), *recipe, 2)
                workers.insert(1, Worker(f"{mesh[1]:,} nodes on one thread", *mesh, here))
            take_turns(workers, arguments.rounds if name else 1)
        if name:
            report(name, workers)


if __name__ == "__main__":
    main()
