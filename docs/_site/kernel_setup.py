"""An IPython extension, under which a page shows what a script would print and plot."""

import io
import textwrap
import warnings

import pandas as pd
from IPython import InteractiveShell
from matplotlib_inline.backend_inline import set_matplotlib_formats

from frailtyfit import ConvergenceWarning, FrailtyfitWarning

WIDTH = 100


def wrapped(line: str) -> str:
    """A long sentence on several lines. A table's row, known by its padding, is left alone."""
    is_sentence = len(line) > WIDTH and "  " not in line
    return textwrap.fill(line, WIDTH, subsequent_indent="  ") if is_sentence else line


class Printer:
    """Prints for a page, with a blank line between a table and whatever is printed next to it."""

    def __init__(self) -> None:
        self.last = ""
        self.warned: set[str] = set()

    def start_block(self, info: object) -> None:
        self.last = ""

    def print(self, *values: object, sep: str = " ", end: str = "\n") -> None:
        print(*values, sep=sep, end=end, file=(buffer := io.StringIO()))
        text = "\n".join(map(wrapped, buffer.getvalue().split("\n")))
        if self.last.strip() and text.strip() and max(self.last.count("\n"), text.count("\n")) > 1:
            print()
        print(text, end="")
        self.last = text

    def warn(self, message: Warning, category: type[Warning], *place: object) -> None:
        """Print each of our own warnings once, without the path of the file that it points at."""
        if issubclass(category, FrailtyfitWarning) and str(message) not in self.warned:
            self.warned.add(str(message))
            self.print(f"{category.__name__}: {message}")


def without_progress(message: dict) -> dict | None:
    """Drop a display that is to be updated in place, as the sampler's progress bars are."""
    return None if message["content"].get("transient", {}).get("display_id") else message


def load_ipython_extension(shell: InteractiveShell) -> None:
    printer = Printer()
    shell.user_ns["print"] = printer.print
    shell.events.register("pre_run_cell", printer.start_block)
    shell.ast_node_interactivity = "none"
    shell.display_pub.register_hook(without_progress)
    set_matplotlib_formats("retina")
    pd.set_option("display.width", WIDTH, "display.max_columns", 30)
    warnings.showwarning = printer.warn
    warnings.simplefilter("error", ConvergenceWarning)
    warnings.filterwarnings("error", category=RuntimeWarning, module="frailtyfit")
