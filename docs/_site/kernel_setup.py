"""Run before a page's first block, so that the page shows what a script would print and plot."""


def _set_up() -> None:
    import textwrap
    import warnings

    import pandas as pd
    from IPython import get_ipython
    from matplotlib_inline.backend_inline import set_matplotlib_formats

    from frailtyfit import ConvergenceWarning, FrailtyfitWarning

    shown = set()

    def show_warning(message: Warning, category: type[Warning], *place: object) -> None:
        """Print each of our own warnings once, without the path of the file that they point at."""
        if issubclass(category, FrailtyfitWarning) and str(message) not in shown:
            shown.add(str(message))
            print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="  "))

    get_ipython().ast_node_interactivity = "none"
    set_matplotlib_formats("retina")
    pd.set_option("display.width", 110, "display.max_columns", 30)
    warnings.showwarning = show_warning
    warnings.simplefilter("error", ConvergenceWarning)
    warnings.filterwarnings("error", category=RuntimeWarning, module="frailtyfit")


_set_up()
del _set_up
