"""Timing, memory and the result line, shared by the peers."""

import json
import resource
import sys
import time


def timed(work):
    """Returns the seconds that `work` took, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def peak_mb():
    """Peak resident memory of this process, plus that of its largest child. A child counts once it is waited for."""
    peak = sum(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def report(seconds, peak, rows, qty, cents):
    print(json.dumps({"seconds": seconds, "peakMB": peak, "rows": rows, "qty": int(qty or 0), "cents": int(cents or 0)}))
