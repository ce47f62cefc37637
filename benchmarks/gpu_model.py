"""A model of a program's time on an NVIDIA H100, from the kernels that XLA compiles for one.

The compiler needs JAX's CUDA plugin, but no GPU. Each kernel is given the longest of three times:
a launch, moving its operands and results, and its products. The constants are assumptions.
"""

import collections
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

LAUNCH_MS, WAIT_MS = 0.0025, 0.015
BYTES_PER_MS = 2.5e9
FLOPS_PER_MS = {"float32": 45e9, "tf32": 350e9}

_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_929_347_584,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
_INSTRUCTION = re.compile(
    r"%(?P<name>\S+) = (?P<type>.+?) (?P<kind>[a-z-]+)\((?P<operands>[^)]*)\)"
)


class Cost(NamedTuple):
    launches: float
    waits: float
    ms: float


def compiled(fun: Callable[..., Any], *examples: Any) -> Any:
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {limits} }}"
    )
    jax.devices()  # which finds the plugin
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), examples
    )
    return jax.jit(fun).lower(*shapes).compile()


class Program:
    """The text of a compiled program, whose loops and branches `counting` has named."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[re.Match[str]]] = collections.defaultdict(list)
        self.types: dict[str, str] = {}
        for line in text.splitlines():
            if line.endswith("{") and not line.startswith(" "):
                current = "ENTRY" if line.startswith("ENTRY") else line.split()[0][1:]
            elif found := _INSTRUCTION.search(line):
                self.computations[current].append(found)
                self.types[found["name"]] = found["type"]

    def cost(self, runs: np.ndarray) -> Cost:
        return Cost(*np.sum(list(self._costs("ENTRY", 1, runs)), axis=0).tolist())

    def _costs(self, computation: str, times: float, runs: np.ndarray) -> Iterator[Cost]:
        for op in self.computations[computation]:
            if op["kind"] == "while":
                length = re.search(r'known_trip_count":\{"n":"(\d+)', op.string)
                turns = times * int(length[1]) if length else runs[_slot(op)]
                tests = 0 if length else turns + times
                yield from self._costs(_called(op, "body"), turns, runs)
                yield from self._costs(_called(op, "condition"), tests, runs)
                yield Cost(0, tests, tests * WAIT_MS)
            elif op["kind"] == "conditional":
                for slot, branch in enumerate(_branches(op), _slot(op)):
                    yield from self._costs(branch, runs[slot], runs)
                yield Cost(0, times, times * WAIT_MS)
            elif op["kind"] == "call":
                yield from self._costs(_called(op, "to_apply"), times, runs)
            elif op["kind"] not in _NO_KERNEL:
                moved = sum(_bytes(self.types[name]) for name in {op["name"], *_operands(op)})
                ms = max(LAUNCH_MS, moved / BYTES_PER_MS, self._products_ms(op))
                yield Cost(times, 0, times * ms)

    def _products_ms(self, op: re.Match[str]) -> float:
        if op["kind"] == "fusion":
            return sum(map(self._products_ms, self.computations[_called(op, "calls")]))
        if not (axes := re.search(r"lhs_contracting_dim[^{\[]*[{\[]([^}\]]*)", op.string)):
            return 0
        left, result = (_arrays(self.types[name])[0][1] for name in (_operands(op)[0], op["name"]))
        flops = 2 * math.prod(result) * math.prod(left[int(a)] for a in re.findall(r"\d+", axes[1]))
        return flops / FLOPS_PER_MS["float32" if "highest" in op.string.lower() else "tf32"]


def _slot(op: re.Match[str]) -> int:
    return int(re.findall(r"/body(\d+)/", op.string)[-1])


def _called(op: re.Match[str], role: str) -> str:
    return re.search(rf"{role}=%([^ ,]+)", op.string)[1]


def _branches(op: re.Match[str]) -> list[str]:
    if listed := re.search(r"branch_computations=\{([^}]*)", op.string):
        return listed[1].replace("%", "").split(", ")
    return [_called(op, "false_computation"), _called(op, "true_computation")]


def _operands(op: re.Match[str]) -> list[str]:
    return re.findall(r"%([^ ,]+)", op["operands"])


def _arrays(text: str) -> list[tuple[int, list[int]]]:
    """The bits of an entry and the shape, for each array of a type."""
    found = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", text)
    return [(int(bits or 8), [int(n) for n in shape.split(",") if n]) for bits, shape in found]


def _bytes(text: str) -> float:
    return sum(bits / 8 * math.prod(shape) for bits, shape in _arrays(text))
