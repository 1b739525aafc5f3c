"""Running a seeded sweep from the command line."""

import logging
import sys
import time
from collections import Counter


def tally(judge, slow):
    """Counts the verdicts of `judge`(seed) over the range in sys.argv, and prints each not right or over `slow` s."""
    logging.disable()
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        started = time.perf_counter()
        verdict, words = judge(seed)
        counts[verdict] += 1
        if (seconds := time.perf_counter() - started) > slow or verdict != "right":
            print(f"{seed} ({seconds:.0f} s): {verdict}: {words}", flush=True)
    print(dict(counts))
