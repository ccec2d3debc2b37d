"""pisrl-eval. Torch loads only after the arguments are read, so help and errors come at once."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pisrl_torch.config.checks import check_count
from pisrl_torch.core.disk import write_json
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import TARGET, instantiate_domain
from pisrl_torch.storage.stress_file import stress_path, write_stress

EXAMPLES = """examples:
  pisrl-eval outputs/heli                          every run against the teacher
  pisrl-eval outputs/heli domain.wind=2009-7       in another wind
  pisrl-eval outputs/mine domain.teacher=pid.py:act domain.kwargs.g=12
  pisrl-eval outputs/mine --trust-code             with the code that the policy file names
  pisrl-eval outputs/mine --trust-code --stress    with delay, noise, a bad sensor and more
  pisrl-eval outputs/heli --c policy.h             export the run to deploy
  pisrl-eval outputs/heli --fmu policy.fmu
  pisrl-eval outputs/heli --run 2 --onnx heli.onnx
"""
VERSION = 1  # of the JSON of scores

EPISODES, STRESS_EPISODES = 100, 20
EXPORTS = ("onnx", "c", "fmu")
ALSO_AS_KEYS = ("episodes", "seed", "run", "dt")  # as pisrl-train would take them


def main(argv: Sequence[str] | None = None) -> None:
    try:
        _run(_parse(sys.argv[1:] if argv is None else argv))
    except PisrlError as error:
        sys.exit(f"pisrl-eval: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="pisrl-eval",
        description="Score saved policies against their teacher, stress one, or export one.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("path", type=Path, help="a policy file, or an output folder")
    add("changes", nargs="*", default=[], metavar="domain.KEY=VALUE", help="other conditions")
    add("--stress", action="store_true", help="find where the policy is worse than the teacher")
    usual = f"default {EPISODES}, and {STRESS_EPISODES} under each stress"
    add("--episodes", type=int, help=f"for each policy and the teacher ({usual})")
    add("--seed", type=int, default=0, help="of the episodes (default 0)")
    add("--run", type=int, help="of a folder (default: the run to deploy; scoring takes all)")
    add("--domain", metavar="FILE.py:NAME", help="a function or class that makes the domain")
    add("--trust-code", action="store_true", help="run the code that the policy file names")
    add("--json", type=Path, metavar="FILE", help="also write the scores here")
    add("--onnx", type=Path, metavar="FILE", help="export the policy, and play nothing")
    add("--stateful", action="store_true", help="give the ONNX model the guard's memory")
    add("--c", type=Path, metavar="FILE", help="export the policy as a C header, and play nothing")
    add("--fmu", type=Path, metavar="FILE", help="export the policy as an FMU, and play nothing")
    add("--prefix", metavar="NAME", help="of the names in the C header (default pisrl)")
    add("--dt", type=float, help="the sample time for --c and --fmu, if the policy stores none")
    flags = [f"--{word}" if word.partition("=")[0] in ALSO_AS_KEYS else word for word in argv]
    arguments = parser.parse_intermixed_args(flags)
    if arguments.episodes is None:
        arguments.episodes = STRESS_EPISODES if arguments.stress else EPISODES
    check_count("episodes", arguments.episodes, 2)
    check_count("seed", arguments.seed, 0)
    if arguments.changes and arguments.domain:
        raise PisrlError("--domain makes the whole domain, so set its conditions there.")
    exports = {f"--{name}": path for name in EXPORTS if (path := getattr(arguments, name))}
    if exports and arguments.stress:
        raise PisrlError(f"Give --stress and {next(iter(exports))} in two commands, in that order.")
    if exports and (arguments.changes or arguments.domain or arguments.json):
        raise PisrlError(
            f"{next(iter(exports))} plays nothing, so leave out conditions, --domain and --json."
        )
    if arguments.stateful and not arguments.onnx:
        raise PisrlError("--stateful is for an ONNX model. Add --onnx FILE; C and FMUs always are.")
    if arguments.prefix is not None and not arguments.c:
        raise PisrlError("--prefix is for the names in a C header. Add --c FILE.")
    if arguments.dt is not None and not (arguments.c or arguments.fmu):
        raise PisrlError("--dt is for --c and --fmu. To score at another, give domain.dt=VALUE.")
    for one, other in combinations(sorted(exports), 2):
        if exports[one].expanduser().resolve() == exports[other].expanduser().resolve():
            raise PisrlError(f"{one} and {other} name the same file. Give each its own.")
    for output in (arguments.json, *exports.values()):
        if output and output.suffix == ".safetensors":
            raise PisrlError(f"Writing {output} could destroy a policy. Choose another name.")
    arguments.exports = exports
    arguments.keys = _domain_keys(arguments.changes)
    return arguments


def _domain_keys(changes: Sequence[str]) -> dict[str, Any]:
    entries = []
    for change in changes:
        key, equals, value = change.lstrip("+").partition("=")
        if not equals or key.partition(".")[0] != "domain":
            raise PisrlError(
                f"{change} is not known. Give one path, then conditions as domain.KEY=VALUE."
            )
        if re.search(r"\w[\[(]", change):  # a name such as T[2,1], which YAML would split
            from pisrl_torch.jobs.commands.arguments import setting_of

            key, parsed = setting_of(f"{key}={value}")
            value = json.dumps(parsed)
        entries.append(f"{key.partition('.')[2] or 'name'}={value}")
    try:
        keys: Any = OmegaConf.to_container(OmegaConf.from_dotlist(entries))
    except (OmegaConfBaseException, ValueError, yaml.YAMLError) as error:
        raise PisrlError(f"Cannot read {' '.join(changes)}. Check brackets and quotes.") from error
    return keys


def _export(path: Path, arguments: argparse.Namespace) -> None:
    from pisrl_torch.deploy.export.c_export import PREFIX, export_c
    from pisrl_torch.deploy.export.onnx_export import export_onnx
    from pisrl_torch.policy.file import read_policy

    file = read_policy(path)
    if arguments.c:
        prefix = PREFIX if arguments.prefix is None else arguments.prefix
        size = export_c(file, arguments.c, prefix, arguments.dt)
        print(f"Exported {path} to {arguments.c}, with {size:,} bytes of constants")
    if arguments.onnx:
        with warnings.catch_warnings(record=True) as caught:
            export_onnx(file, arguments.onnx, arguments.stateful)
        print(f"Exported {path} to {arguments.onnx}")
        for it in caught:
            print(f"pisrl-eval: {it.message}", file=sys.stderr)
    if arguments.fmu:
        from pisrl_torch.deploy.export.fmu_export import export_fmu

        notes = export_fmu(file, arguments.fmu, arguments.dt)
        print(f"Exported {path} to {arguments.fmu}", *notes, sep="\n")
    if warning := file.warning(path):
        print(f"pisrl-eval: {warning}", file=sys.stderr)


def _run(arguments: argparse.Namespace) -> None:
    from pisrl_torch.policy.file import read_policy
    from pisrl_torch.storage.run_folder import policy_paths

    paths = policy_paths(arguments.path, arguments.run)
    if arguments.exports:
        _export(paths[0], arguments)
        return
    from pisrl_torch.jobs.commands import scoring

    by_run = paths[:1] if arguments.stress else sorted(paths, key=lambda it: it.stem.zfill(40))
    files = {path.stem: read_policy(path) for path in by_run}
    if arguments.domain:
        domain = instantiate_domain({TARGET: arguments.domain})
    else:
        recorded = files[paths[0].stem].origin.get("domain")
        domain = scoring.recorded_domain(recorded, arguments.keys, arguments.trust_code)
    print(domain.describe(), *arguments.changes, sep="; ", flush=True)
    if arguments.stress:
        print(f"Stressing {paths[0]}", flush=True)
        conditions = arguments.changes, arguments.episodes, arguments.seed
        result = scoring.stress_policy(paths[0], files[paths[0].stem], domain, *conditions)
        print(scoring.stress_text(result), flush=True)
        if arguments.json:
            write_stress(arguments.json.expanduser(), result)
        write_stress(stress_path(paths[0]), result)
        print(f"Wrote {stress_path(paths[0])}, which pisrl-report shows.")
        return
    rows = scoring.score(files, domain, arguments.episodes, arguments.seed)
    print(scoring.table(rows))
    if arguments.json:
        setting = {"domain": domain.describe(), "changes": arguments.keys, "seed": arguments.seed}
        write_json(arguments.json.expanduser(), "evaluation", VERSION, setting | {"scores": rows})
