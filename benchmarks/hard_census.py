"""How often answers on random hard model files are right, refused or wrong, by SciPy's verdict.

    python benchmarks/hard_census.py [FORM_OR_KIND ...] [--draws 75] [--jobs 2] [--cache FILE]

The forms are in tests/hard_forms.py. The exit status is 1 if an answer is wrong, or if 1% of the
draws are refused.
"""

import argparse
import collections
import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import jax
from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hard_census import Verdict, draw, verdict
from hard_forms import FORMS

OUTCOMES = ("right", "refused", "wrong", "unsettled")
Verdicts = dict[tuple[str, int], Verdict]


def census_of(name: str, seeds: range, known: dict) -> tuple[Verdicts, dict, float]:
    """One form's verdicts, the oracle's values, and the CPU seconds that they took."""
    began = time.process_time()
    found = {(name, seed): verdict(draw(name, seed), known) for seed in seeds}
    jax.clear_caches()  # the code of all the forms would exhaust the process's memory maps
    return found, known, time.process_time() - began


def describe(name: str, seed: int, found: Verdict) -> str:
    return f"{name} {seed} ({draw(name, seed).question}), {found.miss:.1e}: {found.note}"


def summarise(verdicts: Verdicts) -> None:
    kinds = collections.defaultdict(list)
    for (name, _), found in verdicts.items():
        kinds[FORMS[name].kind].append(found)
    print(f"\n{'kind':26} draws", *(f"{x:>9}" for x in OUTCOMES), " worst error when ok")
    for kind, found in [*sorted(kinds.items()), ("all", [*verdicts.values()])]:
        counts = collections.Counter(x.outcome for x in found)
        worst = max((x.miss for x in found if x.outcome != "unsettled"), default=0)
        print(f"{kind:26} {len(found):5}", *(f"{counts[x]:9}" for x in OUTCOMES), f" {worst:.1e}")
    print("\nThe largest errors:")
    for (name, seed), found in sorted(verdicts.items(), key=lambda item: -item[1].miss)[:5]:
        print(f"  {found.outcome}: {describe(name, seed, found)}")


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("forms", nargs="*", help="names of forms or of kinds; by default all")
    parser.add_argument("--without", nargs="+", default=[], help="forms or kinds to leave out")
    parser.add_argument("--draws", type=int, default=75, help="of each form")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first draw")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the oracle's values")
    parser.add_argument("--save", type=Path, help="a folder for the files of draws not right")
    given = parser.parse_args()
    known = [*FORMS, *dict.fromkeys(form.kind for form in FORMS.values())]
    for name in {*given.forms, *given.without} - {*known}:
        parser.error(f"no form or kind {name!r}; choose from {', '.join(known)}")
    return given


def save(folder: Path, name: str, seed: int, found: Verdict) -> None:
    case = draw(name, seed)
    note = f"# {found.outcome}: {describe(name, seed, found)}\n# times = {case.times}\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}-{seed}.toml").write_text(note + case.text(), encoding="utf-8")


def main(given: argparse.Namespace) -> int:
    names = [
        name
        for name, form in FORMS.items()
        if {name, form.kind} & {*(given.forms or FORMS)}
        and not {name, form.kind} & {*given.without}
    ]
    known = json.loads(given.cache.read_text()) if given.cache and given.cache.exists() else {}
    seeds, verdicts, seconds = range(given.first, given.first + given.draws), {}, 0.0
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:
        tasks = {pool.submit(census_of, name, seeds, dict(known)): name for name in names}
        for task in tqdm(as_completed(tasks), total=len(tasks), disable=None):
            found, values, spent = task.result()
            verdicts, known, seconds = verdicts | found, known | values, seconds + spent
            faults = {key: x for key, x in found.items() if x.outcome != "right"}
            tqdm.write(f"{tasks[task]}: {len(found) - len(faults)} right in {spent:.0f} s")
            for (name, seed), fault in faults.items():
                tqdm.write(f"  {fault.outcome}: {describe(name, seed, fault)}")
                if given.save:
                    save(given.save, name, seed, fault)
            if given.cache:
                given.cache.write_text(json.dumps(known))
            sys.stdout.flush()
    summarise(verdicts)
    print(f"\n{seconds / 60:.1f} CPU-minutes")
    counts = collections.Counter(x.outcome for x in verdicts.values())
    return int(counts["wrong"] > 0 or 100 * counts["refused"] >= len(verdicts))


if __name__ == "__main__":
    sys.exit(main(options()))
