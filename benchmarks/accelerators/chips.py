"""Descriptions of devices, which are enough for their compilers."""

import importlib.util
import math
import re
from typing import NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc

GIB = 2**30
# What a program may use, which is a little less than the chip has.
MEMORY = {"v5e": 63 * GIB // 4, "v6e": 31 * GIB, "v5p": 95 * GIB, "h100": 79 * GIB}
SMALLEST_HOST = {"v5e": "2x2", "v6e": "2x2", "v5p": "2x2x1"}
INSTALL = 'pip install ".[accelerators]"'

# An H100 SXM's figures, as XLA's own tests describe it.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY["h100"],
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


class MissingCompilerError(RuntimeError):
    pass


class Topology(NamedTuple):
    chip: str
    grid: str | None  # Such as "2x2". Without one, it is a single chip.

    @classmethod
    def parse(cls, name: str) -> "Topology":
        found = re.fullmatch(r"(\w+)(?::([1-9]\d*(?:x[1-9]\d*)*))?", name.lower())
        if not found or found[1] not in MEMORY:
            raise ValueError(
                f"--topology is {name!r}, which names no known chip and grid. Pass "
                f"one of {', '.join(MEMORY)}, or several as in v5e:2x2, v5p:2x2x2 or "
                "h100:8."
            )
        return cls(chip=found[1], grid=found[2])

    @property
    def count(self) -> int:
        return math.prod(map(int, (self.grid or "1").split("x")))

    def mesh(self) -> jax.sharding.Mesh:
        """One automatic axis, "x", over all the chips."""
        devices = self._gpus() if self.chip == "h100" else self._tpus()
        return jax.sharding.Mesh(devices[: self.count], ("x",))

    def _tpus(self) -> list[jax.Device]:
        _require("libtpu", "TPU")
        name = f"{self.chip}:{self.grid or SMALLEST_HOST[self.chip]}"
        try:
            return get_topology_desc(name, "tpu").devices
        except jax.errors.JaxRuntimeError as error:
            raise ValueError(
                f"--topology is {name!r}, which the TPU's compiler refuses: {error} "
                f"Pass a grid such as {SMALLEST_HOST[self.chip]}."
            ) from error

    def _gpus(self) -> list[jax.Device]:
        _require("jax_cuda13_plugin", "GPU")
        fields = " ".join(f"{name}: {value}" for name, value in H100.items())
        config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA"'
        return get_topology_desc(
            self.chip, "cuda", topology=f"1x1x{self.count}", target_config=config
        ).devices


def _require(module: str, kind: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise MissingCompilerError(
            f"The {kind}'s compiler, {module}, is not installed. On Linux, run "
            f"`{INSTALL}` in a virtual environment of its own."
        )
