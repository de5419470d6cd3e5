"""Check seeded combinations of features by relations that need no known answer.

    python benchmarks/random_cases.py FIRST_SEED LAST_SEED

It prints every verdict but "right", and then the counts. The exit code is 1 if any is wrong in silence.
"""

import signal
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from relations import Trial, Verdict

KINDS = ("right", "warned", "refused", "failed", "stalled", "wrong")
CPU_SECONDS_FOR_A_CASE = 12


class Stalled(BaseException):
    pass


def stall(*_):
    raise Stalled


def verdicts(trial):
    signal.signal(signal.SIGPROF, stall)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_FOR_A_CASE)
    found = []
    try:
        found.extend(trial.verdicts())
    except Stalled:
        found.append(Verdict("any", "stalled", f"It took over {CPU_SECONDS_FOR_A_CASE} CPU seconds."))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return found


def main(first, last):
    counts, cases = Counter(), 0
    with suppress(KeyboardInterrupt):
        for trial in map(Trial, range(first, last + 1)):
            for relation, kind, detail in verdicts(trial):
                counts[relation, kind] += 1
                if kind != "right":
                    print(f"{trial.case}: {relation} {kind}. {detail}", flush=True)
            cases += 1
    print(f"\n{cases} cases in {time.process_time():.0f} CPU seconds\n")
    print(f"{'':12}" + "".join(f"{kind:>9}" for kind in KINDS))
    for relation in sorted({relation for relation, _ in counts}):
        print(f"{relation:12}" + "".join(f"{counts[relation, kind]:9}" for kind in KINDS))
    return any(kind == "wrong" for _, kind in counts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
