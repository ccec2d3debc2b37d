"""Picks the engine for a job."""

import torch

from pisrl_torch.config.training import Config
from pisrl_torch.domains.base import Domain
from pisrl_torch.domains.equations import EquationDomain
from pisrl_torch.engines.base import Engine
from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.engines.stepped import TorchEngine
from pisrl_torch.engines.tree_actor import TreeActor
from pisrl_torch.errors import PisrlError


def make_engine(domain: Domain, config: Config) -> Engine:
    device = torch.device(config.device)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise PisrlError(f"device={config.device}: torch finds no such GPU. Use device=cpu.")
    if config.engine != "torch" and isinstance(domain, EquationDomain) and device.type == "cpu":
        return FusedEngine(domain)
    if config.engine == "fused":
        raise PisrlError(
            "engine=fused plays only the built-in domains, on the CPU. Use engine=torch or auto."
        )
    return TorchEngine(domain, device, TreeActor(domain.spec))
