"""Picks the engine and the search for a job."""

import torch

from pisrl_torch.config.training import Config
from pisrl_torch.engines.actor import Actor
from pisrl_torch.engines.base import Engine
from pisrl_torch.engines.batch_actor import BatchActor
from pisrl_torch.engines.batched_action import decide
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.engines.retuning import RetuningActor
from pisrl_torch.engines.torch_compile import CompiledEnv, compiled
from pisrl_torch.engines.torch_engine import TorchEngine
from pisrl_torch.engines.tree_actor import TreeActor
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import BatchedEnv, Domain
from pisrl_torch.plants.equations import EquationDomain
from pisrl_torch.search.base import Search
from pisrl_torch.search.exhaustive import TorchSearch
from pisrl_torch.search.faiss_gpu import GpuFlatSearch, gpu_faiss

SEARCH_TITLES = {
    "tree": "search=tree (exact)",
    "flat": "search=flat (FAISS, exact)",
    "ivf": "search=ivf (FAISS, approximate: a miss never makes a state known)",
    "torch": "search=torch (exact)",
}


def make_engine(domain: Domain, config: Config) -> Engine:
    device = torch.device(config.device)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise PisrlError(f"device={config.device}: torch finds no such GPU. Use device=cpu.")
    needs_torch = config.compile or config.search not in ("auto", "tree")
    if config.engine == "fused" or (config.engine == "auto" and not needs_torch):
        if isinstance(domain, EquationDomain) and device.type == "cpu":
            return FusedEngine(domain)
        if config.engine == "fused":
            raise PisrlError(
                "engine=fused plays only the built-in domains, on the CPU. Use engine=auto."
            )
    return make_torch_engine(domain, config, device)


def make_torch_engine(domain: Domain, config: Config, device: torch.device) -> TorchEngine:
    name = config.search
    if name == "auto":
        name = "tree" if device.type == "cpu" else "flat" if gpu_faiss() else "torch"
    if name in ("tree", "ivf") and device.type != "cpu":
        raise PisrlError(
            f"search={name} runs only on the CPU, and would make the GPU wait at every step. "
            "Use search=auto, or device=cpu."
        )
    actor: Actor
    if name == "tree":
        actor, parts = TreeActor(domain.spec), []
    else:
        rule = compiled(decide, dynamic=True) if config.compile else decide
        actor = BatchActor(domain.spec, device, make_search(name, device, config.threads), rule)
        parts = ["the action rule"]
    env: BatchedEnv
    if config.compile and isinstance(domain, EquationDomain):
        env, parts = CompiledEnv(domain, device, config.runs), ["the physics", *parts]
    else:
        env = domain.make_env(device)
    description = SEARCH_TITLES[name]
    if config.compile:
        description += (
            f", torch.compile on {' and '.join(parts) or 'nothing, as the tree needs none'}"
        )
    return TorchEngine(
        domain.spec, env, device, RetuningActor(actor, domain.spec, env), description
    )


def make_search(name: str, device: torch.device, threads: int | None = None) -> Search:
    """`name` is flat, ivf or torch."""
    if name == "torch":
        return TorchSearch(device)
    if device.type != "cpu":
        if (faiss := gpu_faiss()) is None:
            raise PisrlError(
                "search=flat on a GPU needs the GPU build of FAISS in place of faiss-cpu. "
                "Install it, or use search=torch, which is exact too."
            )
        return GpuFlatSearch(faiss, device)
    try:
        from pisrl_torch.search.faiss_cpu import FlatSearch, IvfSearch
    except ImportError as error:
        raise PisrlError(
            f"search={name} needs FAISS, which did not load ({error}). Install faiss-cpu, or use "
            "search=auto."
        ) from error
    return IvfSearch(threads) if name == "ivf" else FlatSearch(threads)
