"""How much faster is this machine's GPU than its CPU, and do they give one answer? It needs no data.

Without a GPU, --pretend runs a GPU's settings on the CPU. That shows how much of a fit is left to the host.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import jax
import numpy as np

import jaxrv
from jaxrv import runtime


def fit(file, out, options):
    """Prints the seconds of a warm fit, those in calls to the device, and their number."""
    runtime.alone_in_process()
    calls, call = [], jax.stages.Compiled.__call__

    def timed(*arguments):
        start, found = time.perf_counter(), jax.block_until_ready(call(*arguments))
        if arguments[0].in_tree.num_leaves > 2:  # the search's Kepler solver stays on the host
            calls.append((start, time.perf_counter()))
        return found

    jax.stages.Compiled.__call__ = timed
    for _ in range(2 - options.once):
        calls.clear()
        seconds, result = common.timed(jaxrv.fit, jaxrv.read(file), noise=options.noise, ess=options.ess)
    result.save(out)
    starts, ends = np.sort(calls, axis=0).T  # calls from two threads overlap
    print(seconds, np.sum(ends - np.maximum(starts, np.append(0, ends[:-1]))), len(calls))


def disagreement(one, other):
    """The largest difference in a median of P, K or e, in posterior standard deviations."""
    pairs = [(one.posterior[name], other.posterior[name]) for name in ("period", "k", "e")]
    if pairs[0][0].shape[-1] != pairs[0][1].shape[-1]:
        return np.inf
    return max(np.max(np.abs(np.median(a, (0, 1)) - np.median(b, (0, 1))) / a.std((0, 1)), initial=0) for a, b in pairs)


def compare(file, scratch, options):
    def run(role, **environment):
        line = [
            sys.executable,
            __file__,
            file,
            "--child",
            scratch / role,
            "--noise",
            options.noise,
            "--ess",
            options.ess,
        ]
        line += ["--once"] * options.once + ["--pretend"] * (options.pretend and role == "gpu")
        done = subprocess.run(list(map(str, line)), env=os.environ | environment, stdout=subprocess.PIPE, check=True)
        return *map(float, done.stdout.split()), jaxrv.load(scratch / role)

    (on_cpu, _, _, plain), (seconds, busy, calls, other) = run("cpu", JAX_PLATFORMS="cpu"), run("gpu")
    apart, converged = disagreement(plain, other), other.summary()["converged"]
    speed = "" if options.pretend else f"{on_cpu / seconds:.1f} times the CPU's speed; "
    print(
        f"{file.stem}: {speed}the host takes {1 - busy / seconds:.0%} of {seconds:.0f} s, in {calls:.0f} calls",
        end="; ",
    )
    print(
        f"{other.posterior['k'].shape[-1]} planets; medians within {apart:.3f} sigma; converged {converged}", flush=True
    )
    return converged and apart < 5 * 1.25 * np.sqrt(2 / options.ess)  # five Monte Carlo errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="stars to fit (default: a simulated one)")
    parser.add_argument("--noise", default="auto")
    parser.add_argument("--ess", type=int, default=20_000)
    parser.add_argument("--pretend", action="store_true")
    parser.add_argument("--once", action="store_true", help="time the first fit, with any compilation that it needs")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        if options.pretend:
            runtime.on_cpu = lambda: False
        sys.exit(fit(options.files[0], options.child, options))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process must leave the GPU to its child
    if runtime.on_cpu() and not options.pretend:
        sys.exit("JAX finds no GPU. Install its CUDA build, or use --pretend.")
    with tempfile.TemporaryDirectory() as folder:
        common.write(jaxrv.example(), example := Path(folder, "simulated.csv"))
        agreed = [compare(file, Path(folder), options) for file in options.files or [example]]
    sys.exit(0 if all(agreed) else "The posteriors do not agree.")
