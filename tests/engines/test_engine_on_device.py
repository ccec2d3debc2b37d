"""What can be shown about device=cuda without a GPU, with torch's meta device in its place."""

import sys
from types import SimpleNamespace

import faiss
import pytest
import torch

from pisrl_torch.config.training import Config
from pisrl_torch.engines import recorders, torch_engine
from pisrl_torch.engines.batch_actor import BatchActor
from pisrl_torch.engines.choice import make_torch_engine
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.search.faiss_gpu import GpuFlatSearch
from tests.engines.engine_kit import assert_same, engine, every_plan, short
from tests.meta_device import CPU, META, Traffic


def traffic(name, horizon, search="auto"):
    domain = short(name, horizon)
    requests = every_plan(domain)
    on_device = make_torch_engine(domain, Config(search=search), META)
    with Traffic() as watch:
        on_device.play(requests)
    return watch.counts


@pytest.fixture
def gpu_build(monkeypatch):
    """Stands in for the GPU build: the same call, answered on the CPU or in shape alone."""

    def knn_gpu(resources, queries, keys, count):
        assert queries.is_contiguous() and queries.dtype == keys.dtype == torch.float32
        assert 0 < count <= len(keys)
        if queries.is_meta:
            return None, queries.new_empty(len(queries), count, dtype=torch.int64)
        return map(torch.from_numpy, faiss.knn(queries.numpy(), keys.numpy(), count))

    module = SimpleNamespace(StandardGpuResources=object, knn_gpu=knn_gpu)
    monkeypatch.setitem(sys.modules, "faiss", module)
    monkeypatch.setitem(sys.modules, "faiss.contrib.torch_utils", module)
    return module


@pytest.mark.parametrize("name", BUILT_IN)
def test_nothing_crosses_between_host_and_device_at_a_step(name):
    brief = traffic(name, 2)
    assert brief == traffic(name, 3)
    assert brief["to meta"] and brief["to cpu"] and not brief["value"]


def test_the_host_asks_only_now_and_then_whether_runs_are_alive(monkeypatch):
    monkeypatch.setattr(recorders, "STEPS_BETWEEN_CHECKS", 3)
    assert traffic("pole_balancing", 7)["value"] == 2


@pytest.mark.parametrize("name", ["car_parking", "pole_balancing"])
def test_the_device_recorder_gives_the_same_episodes(name, monkeypatch):
    monkeypatch.setattr(
        torch_engine, "HostRecorder", lambda first, horizon: recorders.DeviceRecorder(first)
    )
    domain = short(name, 150)
    requests = every_plan(domain)
    assert_same(engine(domain, "torch").play(requests), engine(domain, "fused").play(requests))


def test_gpu_faiss_is_chosen_where_installed_and_never_waits(gpu_build):
    assert "FAISS" in make_torch_engine(short("pole_balancing"), Config(), META).describe()
    assert traffic("pole_balancing", 2) == traffic("pole_balancing", 3)


def test_the_gpu_faiss_search_gives_the_same_episodes(gpu_build):
    domain = short("car_parking")
    actor = BatchActor(domain.spec, CPU, GpuFlatSearch(gpu_build, CPU))
    requests = every_plan(domain)
    found = torch_engine.TorchEngine(domain.spec, domain.make_env(CPU), CPU, actor, "").play(
        requests
    )
    assert_same(found, engine(domain, "fused").play(requests))


@pytest.mark.parametrize(
    ("search", "cause"),
    [("tree", "only on the CPU"), ("ivf", "only on the CPU"), ("flat", "build")],
)
def test_a_search_that_cannot_run_on_the_device_is_refused(search, cause, monkeypatch):
    monkeypatch.delattr(faiss, "StandardGpuResources", raising=False)
    with pytest.raises(PisrlError, match=cause):
        make_torch_engine(short("pole_balancing"), Config(search=search), META)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("search", ["auto", "torch"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_real_gpu_plays_the_same_episodes(name, search):
    requests = every_plan(short(name))
    found = engine(short(name), search, device="cuda").play(requests)
    assert_same(found, engine(short(name), "fused").play(requests), tolerance=1e-5)
