"""How much memory a benchmark's process has used."""

import resource
import sys
from pathlib import Path


def peak_bytes() -> float:
    """The most memory that this process has held. Linux's usual count includes its parent's."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * float(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)
