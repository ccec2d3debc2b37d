"""Stable-Baselines3 models as teachers."""

import json
import zipfile
from pathlib import Path
from typing import Any

from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError


def load_model(path: Path) -> Any:
    """The model in a .zip. It holds pickles, so loading it runs the code of whoever made it."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise PisrlError(
            f"{path} is not a Stable-Baselines3 model ({error}). Give a file from model.save()."
        ) from error
    try:
        import stable_baselines3 as sb3
    except ImportError as error:
        raise PisrlError(f"The teacher {path} needs: pip install stable-baselines3") from error
    # The file does not name its algorithm, but each has a setting that the later ones here lack.
    marks: dict[str, Any] = {
        "clip_range": sb3.PPO,
        "target_entropy": sb3.SAC,
        "policy_delay": sb3.TD3,
        "gae_lambda": sb3.A2C,
    }
    algorithm = next((marks[mark] for mark in marks if mark in data), None)
    if algorithm is None:
        raise PisrlError(
            f"{path} holds no PPO, A2C, SAC, TD3 or DDPG model. Load it in a file of your own, "
            "and name the model as file.py:name."
        )
    try:
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:
        raise blame(error, f"Loading the teacher {path}") from error
