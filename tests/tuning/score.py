"""Score the library on the corpus: ``python tests/tuning/score.py {promise,rules,change} ...``. See extending.rst."""

import argparse
import json
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import corpus  # noqa: E402
import numpy as np  # noqa: E402
import rules  # noqa: E402

import pyproximal_parallelsum as pps  # noqa: E402


@cache
def _pool():
    return ProcessPoolExecutor(pps.get_num_threads(), get_context("spawn"), pps.set_num_threads, [1])


def _one(family, without, with_error, seed):
    with rules.switched_off(without) if without else nullcontext():
        try:
            return corpus.score(family, seed, with_error)
        except (ArithmeticError, pps.DivergenceError) as error:
            if not without:
                error.add_note(f"on seed {seed} of {family}")
                raise
            return corpus.Score(6000, False, np.inf)


@cache
def scores(family, seeds, without=None, with_error=True):
    if without and with_error:
        scores(family, seeds)  # the references must be found with every rule on
    return list(_pool().map(partial(_one, family, without, with_error), seeds))


def families(names):
    sections = {name: [family.__name__ for family in counts] for name, (_, counts) in corpus.SECTIONS.items()}
    return [family for name in names for family in sections.get(name, [name])]


def _text(counts):
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def promise(arguments):
    """Count the runs that keep the promise."""
    total = Counter()
    for family in families(arguments.names or corpus.COUNTED):
        seeds = corpus.counted_seeds(family, arguments.first)
        found = dict(zip(seeds, scores(family, seeds), strict=True))
        ended = [score for score in found.values() if score.converged]
        counts = Counter(problems=len(found), converged=len(ended))
        counts["against CVXPY"] = sum(score.judge == "CVXPY" for score in found.values())
        counts["within tol"] = sum(score.distance <= 1 for score in ended)
        counts["within twice tol"] = sum(1 < score.distance <= 2 for score in ended)
        counts["by the objective"] = sum(score.error <= 2 < score.distance for score in ended)
        wrong = {seed: round(float(s.error), 1) for seed, s in found.items() if s.converged and s.error > 2}
        warned = [seed for seed, score in found.items() if not score.converged]
        counts["wrong"], counts["warned"] = len(wrong), len(warned)
        print(f"{family}: {_text(counts)}", wrong or "", warned or "", flush=True)
        total.update(counts)
    print(f"all: {_text(total)}")


def judge_rules(arguments):
    """Switch each rule off, and score its family on seeds that it was not tuned on."""
    for name in arguments.names or rules.RULES:
        kind, own = rules.kind_of(name), rules.RULES[name].family
        for family in dict.fromkeys([own, *families(arguments.also)]):
            seeds = corpus.seeds(family, corpus.HELD_OUT, kind.repeats)
            on, off = (kind.score(scores(family, seeds, without, kind.needs_errors)) for without in (None, name))
            if is_kept := kind.is_moved(on, off):
                break
        print(
            f"{'keep  ' if is_kept else 'DELETE'} {name}: {family} scores {on:.4g}, and {off:.4g} without", flush=True
        )


def change(arguments):
    """Score the tuning seeds, and compare with the last call."""
    file = corpus.STORE / "scores.json"
    earlier = json.loads(file.read_text("utf-8")) if file.exists() else {}
    for family in families(arguments.names or corpus.SECTIONS):
        found = scores(family, corpus.seeds(family, 0))
        kinds = ["error"] if not np.any([score.iterations for score in found]) else ["iterations", "risk"]
        now = {kind: round(float(rules.KINDS[kind].score(found)), 3) for kind in kinds}
        print(f"{family}: {now}, before: {earlier.get(family, 'unknown')}", flush=True)
        earlier[family] = now
    file.write_text(json.dumps(earlier), "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, command in {"promise": promise, "rules": judge_rules, "change": change}.items():
        options = commands.add_parser(name, help=command.__doc__)
        options.add_argument("names", nargs="*", help="rules" if name == "rules" else "sections or families")
        options.set_defaults(command=command)
        if name == "promise":
            options.add_argument("--first", type=int, default=corpus.FRESH, help="the first seed of each family")
        if name == "rules":
            options.add_argument("--also", nargs="*", default=[], help="sections or families to try after its own")
    arguments = parser.parse_args()
    arguments.command(arguments)


if __name__ == "__main__":
    main()
