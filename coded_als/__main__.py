"""Starts the `coded-als` command, also as `python -m coded_als`."""

import gc


def _main() -> None:
    # Imports make no garbage, and looking for it takes a fifth of their time.
    gc.set_threshold(200_000)

    from coded_als.base.resources import let_idle_threads_sleep

    let_idle_threads_sleep()  # before NumPy loads

    from coded_als._cli import main

    try:
        main()
    finally:
        gc.freeze()  # or the interpreter would search every module for garbage as it exits


if __name__ == "__main__":
    _main()
